package tenant

import (
	"context"
	"crypto/ed25519"
	"slices"
	"time"

	"kacls/internal/app/evidence"
	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/core/keyring"
	"kacls/internal/core/protocol"
	"kacls/internal/core/store"
	"kacls/internal/state/auditlog"
)

// switchDelay is how long running replicas get to take up a new audit key.
const switchDelay = 2 * time.Second

// RotatedAuditKey says how the log verified under the old key, and which backup has the new.
type RotatedAuditKey struct {
	evidence.Report
	Backup string
}

// RotateAuditKey replaces the audit key and all that is derived from it. Until its
// last step the old key stays in force beside the new, so a run that breaks off loses
// nothing and can be repeated. trustRetired is for a log that was restored from
// before an earlier run, and so has lost that run's word for it.
func (t *Tenant) RotateAuditKey(ctx context.Context, log auditlog.Source, trustRetired bool) (rotated RotatedAuditKey, err error) {
	var next ed25519.PublicKey
	err = t.changeKeys(ctx, protocol.KeysRotateAudit, func(ring *keyring.Ring, record *audit.Record, _ time.Time) error {
		next, record.Detail = ring.AddAuditKey(), "a new key signs from now on"
		return nil
	})
	if err != nil {
		return rotated, err
	}
	time.Sleep(switchDelay)
	// A thief of the old key could have approved any of them.
	if err := t.Grants.EndAll(ctx, string(protocol.KeysRotateAudit), now()); err != nil {
		return rotated, err
	}
	if err := t.Sealed().Reseal(ctx); err != nil {
		return rotated, err
	}
	if mirror := t.places().Mirror(); mirror != nil {
		// What stays behind is written again from the store, once it no longer opens.
		_ = store.Sealed{Documents: mirror, Keys: t.Keys}.Reseal(ctx)
	}
	if rotated.Report, err = t.vouch(ctx, log, trustRetired); err != nil {
		return rotated, err
	}
	rotated.Backup, err = t.addKeys(ctx, &audit.Record{Operation: protocol.KeysRotateAudit}, func(ring *keyring.Ring, record *audit.Record, _ envelope.VersionID) error {
		ring.RetireAuditKeys(next)
		record.Detail = "the older keys are retired"
		return nil
	})
	return rotated, err
}

// vouch signs the end of every chain, and what retention has removed, with the new key.
func (t *Tenant) vouch(ctx context.Context, log auditlog.Source, trustRetired bool) (evidence.Report, error) {
	keys, detail := t.Keys.Ring().AuditPublicKeys(), "the new key vouches for these chains"
	if trustRetired {
		keys, detail = auditlog.Keys{Current: keys.All()}, detail+", on the operator's word for those of retired keys"
	}
	report, err := evidence.Verify(ctx, log, keys, t.KnownHeads())
	if err != nil {
		return report, err
	}
	pruned, err := evidence.Restate(ctx, t.Store, keys)
	const perRecord = 500
	for some := range slices.Chunk(report.Heads, perRecord) {
		if err == nil {
			err = t.Record(audit.Record{Operation: protocol.KeysRotateAudit, Vouches: some, Pruned: pruned, Detail: detail})
			pruned = nil
		}
	}
	return report, err
}
