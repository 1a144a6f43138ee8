package tenant

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"kacls/internal/app/keyops"
	"kacls/internal/backend/forward"
	"kacls/internal/base/schedule"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/snapshot"
	"kacls/internal/state"
	"kacls/internal/state/access"
	"kacls/internal/state/keyring"
	"kacls/internal/state/replicas"
)

const (
	// choreDeadline bounds a chore that only reads or writes a small document.
	choreDeadline = 4 * time.Second
	// rootKeyDeadline bounds one that may call a slow root key several times.
	rootKeyDeadline = 2 * time.Minute
)

// The chores that every service runs.
const (
	FollowKeyring   schedule.Task = "follow_keyring"
	FollowBlocks    schedule.Task = "follow_blocks"
	FollowGrants    schedule.Task = "follow_grants"
	FollowMailCA    schedule.Task = "follow_gmail_ca"
	FollowHeads     schedule.Task = "follow_heads"
	FollowForks     schedule.Task = "follow_forks"
	FollowSettings  schedule.Task = "follow_settings"
	EnforceLimits   schedule.Task = "enforce_limits"
	KeepMirror      schedule.Task = "keep_mirror"
	CompleteKeyring schedule.Task = "complete_keyring"
	RefreshKeys     schedule.Task = "refresh_issuer_keys"
	KeepIssuerKeys  schedule.Task = "keep_issuer_keys"
	ProbeAudit      schedule.Task = "probe_audit"
	CountRefusals   schedule.Task = "count_refusals"
	SaveUsage       schedule.Task = "save_usage"
	SaveTraffic     schedule.Task = "save_traffic"
	CountDocuments  schedule.Task = "count_documents"
	RotateKeys      schedule.Task = "rotate_keys"
	PruneAudit      schedule.Task = "prune_audit"
	Announce        schedule.Task = "announce_replica"
)

func (r *Running) startChores() {
	every := r.Chores.Every
	every(FollowKeyring, time.Second, snapshot.RefreshDeadline, r.Keys.Refresh)
	every(FollowBlocks, time.Second, snapshot.RefreshDeadline, r.Blocks.Refresh)
	every(FollowGrants, time.Second, choreDeadline, r.Grants.Sync)
	// Less often, since it lists every certificate.
	every(FollowMailCA, 5*time.Second, snapshot.RefreshDeadline, r.MailCA.Sync)
	every(FollowHeads, time.Second, choreDeadline, r.headsFollower())
	every(FollowForks, time.Second, choreDeadline, r.Gate.SyncForks)
	every(FollowSettings, time.Second, snapshot.RefreshDeadline, r.followSettings)
	every(KeepMirror, time.Second, choreDeadline, r.Gate.KeepMirror)
	every(CompleteKeyring, 10*time.Second, time.Minute, r.keyringCompleter())
	every(RefreshKeys, time.Second, choreDeadline, func(context.Context) error {
		r.Service.Settings().Verifier.Refresh()
		return nil
	})
	every(KeepIssuerKeys, time.Second, choreDeadline, r.keepIssuerKeys)
	every(ProbeAudit, time.Second, choreDeadline, r.probeAudit)
	every(CountRefusals, 10*time.Second, choreDeadline, func(context.Context) error { return r.Service.RecordSuppressed() })
	every(SaveUsage, 2*time.Second, choreDeadline, r.Activity.SaveUsage)
	every(SaveTraffic, 30*time.Second, choreDeadline, r.Activity.SaveTraffic)
	every(CountDocuments, time.Minute, time.Hour, r.Census.Update)
	every(RotateKeys, time.Minute, rootKeyDeadline, func(ctx context.Context) error { return r.KeyOps.RotateIfDue(ctx, state.Now()) })
	retention := func() time.Duration { return r.Current().Audit.Retention }
	every(PruneAudit, time.Second, time.Hour, r.Pruner.Hourly(r.Service.ConfirmedTime, retention))
	every(Announce, time.Second, choreDeadline, r.announcer())
}

func (r *Running) keepIssuerKeys(ctx context.Context) error {
	return r.issuerKeys.Sync(ctx, r.Service.Settings().Verifier)
}

// headsFollower looks each second, since any other deployment on the mirror shows there
// first. It writes less often.
func (r *Running) headsFollower() func(context.Context) error {
	const saveEvery = 5 * time.Second
	var saved time.Time
	return func(ctx context.Context) error {
		err := r.Heads.Sync(ctx)
		if time.Since(saved) < saveEvery {
			return err
		}
		saved = time.Now()
		return cmp.Or(err, r.Heads.Save(ctx, r.Audit))
	}
}

func (r *Running) followSettings(ctx context.Context) error {
	if err := r.Reloader.RecordSettings(ctx); err != nil {
		return err
	}
	return r.Access.SendFarewells(ctx, func(ctx context.Context, f access.Farewell) error {
		return forward.PostFarewell(ctx, r.Config.Name, f)
	})
}

// keyringCompleter adds what an earlier release, or a change of URL, has left out.
func (r *Running) keyringCompleter() func(context.Context) error {
	if err := keyops.SchemaMismatch(r.Store); err != nil {
		r.logger.Warn("the configuration names another schema than the one in use", "error", err)
	}
	// Only once, or replicas whose configurations differ would take turns at it.
	ownerNoted := false
	return func(ctx context.Context) (err error) {
		if !ownerNoted {
			err = r.KeyOps.NoteOwner(ctx)
			ownerNoted = err == nil
		}
		return errors.Join(err, r.Blocks.LeaveFormat1(ctx), r.Keys.AddChecks(ctx))
	}
}

// probeAudit finds the end of an outage when no request does: a load balancer
// sends none to a service that is not ready.
func (r *Running) probeAudit(context.Context) error {
	if r.Audit.Failure() == nil {
		return nil
	}
	return r.Record(audit.Record{Operation: protocol.AuditResumed})
}

func (r *Running) announcer() func(context.Context) error {
	signsWith := r.Keys.Ring().AuditPublicKey()
	return func(ctx context.Context) error {
		if next := r.Keys.Ring().AuditPublicKey(); !bytes.Equal(next, signsWith) {
			// Once this record is written, so is every one that the old key signs.
			if err := r.Record(audit.Record{Operation: protocol.AuditProbe, Detail: "this replica signs with the new audit key"}); err != nil {
				return err
			}
			signsWith = next
		}
		cfg := r.Current()
		return r.Replicas.Announce(ctx, cfg.ReplicaName(), replicas.Replica{
			Access:    cfg.Access.Digests(),
			Format:    int(keyring.LatestFormat),
			AuditKey:  signsWith,
			RootSince: r.Keys.Ring().RootSince,
		})
	}
}
