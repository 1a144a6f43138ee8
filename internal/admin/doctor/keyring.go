package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"kacls/internal/app/keyops"
	"kacls/internal/app/tenant"
	"kacls/internal/base/terminal"
	"kacls/internal/core/envelope"
	"kacls/internal/core/keys"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/grants"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
)

func (e *exam) startKeyChecks(d *tenant.Tenant) {
	for _, v := range d.Keys.Ring().Versions {
		for _, key := range v.KeysInUse() {
			if key.Resident != "" {
				e.start(ResidentKey, string(key.Resident), func(ctx context.Context) Finding { return residentKey(ctx, d, v.ID, key) })
			}
		}
	}
	e.start(StoredState, "the store", func(ctx context.Context) Finding { return storedState(ctx, d) })
	e.start(Upgrade, "the store", func(ctx context.Context) Finding { return upgrade(ctx, d) })
}

func upgrade(ctx context.Context, d *tenant.Tenant) Finding {
	// The check of the replicas reports a list that cannot be read.
	status, _ := d.KeyOps.UpgradeStatus(ctx)
	if status.Format == status.LatestFormat {
		return Upgrade.ok("the stored data has the latest format, %d", status.Format)
	}
	fix := "Once you are sure that you will not go back to the older release, run `kacls upgrade finish`."
	if len(status.OlderReplicas) > 0 {
		fix = fmt.Sprintf("Upgrade the replicas %q. %s", status.OlderReplicas, fix)
	}
	return Upgrade.warning(fix, "the stored data stays in format %d, and these wait for format %d: %s",
		status.Format, status.LatestFormat, strings.Join(status.Waiting, "; "))
}

func residentKey(ctx context.Context, d *tenant.Tenant, id envelope.VersionID, key keyring.Material) Finding {
	switch _, err := d.Keys.TryResident(ctx, key); {
	case errors.Is(err, keys.ErrOtherKey):
		return ResidentKey.fault("Restore the original key in the HSM or KMS, or correct the namespace, account or token if it selects a different key. "+
			"Until then this version's files get 503. If the key is lost for good, run `kacls keys rotate`.", "version %d: %v", id, err)
	case err != nil:
		return ResidentKey.fault("Check the HSM or KMS, and that this service may both encrypt and decrypt with the key.", "version %d: %v", id, err)
	case key.Checks == nil:
		return ResidentKey.warning("Start the service, which adds one.", "version %d has no check value, so a replaced key in %s would go unnoticed", id, key.Resident)
	}
	return ResidentKey.ok("version %d encrypts and decrypts with %s", id, key.Resident)
}

// missedFor is how long a missing key is reported after it was last asked for. The
// wrapped key that asked may have been another service's.
const missedFor = 7 * 24 * time.Hour

// storedState looks for signs that the state has gone back.
func storedState(ctx context.Context, d *tenant.Tenant) Finding {
	const unreadable = "Check the data folder or the database."
	if err := keyops.SchemaMismatch(d.Store); err != nil {
		return StoredState.warning("Name the schema in use as `database_schema`.", "%v", err)
	}
	usage, err := d.Activity.Usage(ctx)
	if err != nil {
		return StoredState.fault(unreadable, "%v", err)
	}
	for _, id := range slices.Sorted(maps.Keys(usage.Missing)) {
		v, _ := d.Keys.Ring().Version(id)
		if miss := usage.Missing[id]; time.Since(miss.Time) < missedFor && len(v.Keys()) <= miss.Keys && v.State != keyring.Destroyed {
			return StoredState.fault(protocol.KeyVersionUnknown.Advice(), "at %s a wrapped key needed a key of version %d that the keyring lacks", terminal.Time(miss.Time), id)
		}
	}
	for _, document := range []struct {
		name store.Name
		load func(context.Context) (state.Divergence, error)
	}{{keyring.Document, d.Keys.Load}, {grants.Document, d.Grants.Load}} {
		if lapse, err := document.load(ctx); err != nil {
			return StoredState.fault(unreadable, "%v", err)
		} else if lapse != "" {
			return StoredState.warning("Start the service, which repairs it. If nobody restored anything, find out who changed it.", "%s is %s, and its mirror in backup.dir is used instead", d.Store.Where(document.name), lapse)
		}
	}
	forks, err := d.Gate.Forks(ctx)
	if err != nil {
		return StoredState.fault(unreadable, "%v", err)
	}
	if len(forks) > 0 {
		return StoredState.warning("See `kacls fork list`. Give the other deployment its own `backup.dir`, repeat the decisions that you want, and run `kacls fork dismiss`.",
			"another deployment, such as a clone, has written to the mirror in backup.dir; %v", forks[len(forks)-1])
	}
	if d.Keys.Ring().AuditRotationUnfinished() {
		return StoredState.warning("Run `kacls keys rotate-audit` again.", "a new audit key was made, and the old one is still in use")
	}
	if d.Current().Backup.Dir == "" {
		return StoredState.ok("no sign of a rollback. Without backup.dir there is no second copy (mirror) to compare, so only a running replica could tell")
	}
	return StoredState.ok("the stored keys and grants are as recent as their mirror in backup.dir")
}
