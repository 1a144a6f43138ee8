package tenant

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/keyring"
	"kacls/internal/core/protocol"
)

// choreDeadline bounds a chore that only reads or writes a small document.
const choreDeadline = 4 * time.Second

// Chore names a piece of background work, in logs and metrics.
type Chore string

// The chores that every service runs.
const (
	FollowKeyring   Chore = "follow_keyring"
	FollowBlocks    Chore = "follow_blocks"
	FollowGrants    Chore = "follow_grants"
	FollowHeads     Chore = "follow_heads"
	EnforceLimits   Chore = "enforce_limits"
	KeepMirror      Chore = "keep_mirror"
	RecordHealings  Chore = "record_healings"
	CompleteKeyring Chore = "complete_keyring"
	RefreshKeys     Chore = "refresh_issuer_keys"
	KeepIssuerKeys  Chore = "keep_issuer_keys"
	ProbeAudit      Chore = "probe_audit"
	CountRefusals   Chore = "count_refusals"
	SaveUsage       Chore = "save_usage"
	SaveTraffic     Chore = "save_traffic"
	CountDocuments  Chore = "count_documents"
	RotateKeys      Chore = "rotate_keys"
	PruneAudit      Chore = "prune_audit"
	Announce        Chore = "announce_replica"
)

func (r *Running) startChores() {
	r.Every(FollowKeyring, time.Second, choreDeadline, r.Keys.Refresh)
	r.Every(FollowBlocks, time.Second, choreDeadline, r.Blocks.Refresh)
	r.Every(FollowGrants, time.Second, choreDeadline, r.Grants.Sync)
	r.Every(FollowHeads, 5*time.Second, choreDeadline, r.followHeads)
	r.Every(KeepMirror, time.Second, choreDeadline, r.keepMirror)
	r.Every(RecordHealings, time.Second, choreDeadline, r.recordHealings)
	// Only once, or replicas whose configurations differ would take turns at it.
	var bound bool
	r.Every(CompleteKeyring, 10*time.Second, time.Minute, func(ctx context.Context) (err error) {
		if !bound {
			err = r.bind(ctx)
			bound = err == nil
		}
		return errors.Join(err, r.Keys.AddChecks(ctx))
	})
	r.Every(RefreshKeys, time.Second, choreDeadline, func(context.Context) error {
		r.Service.Settings().Verifier.Refresh()
		return nil
	})
	r.Every(KeepIssuerKeys, time.Second, choreDeadline, r.keepIssuerKeys)
	r.Every(ProbeAudit, time.Second, choreDeadline, r.probeAudit)
	r.Every(CountRefusals, 10*time.Second, choreDeadline, func(context.Context) error { return r.Service.RecordSuppressed() })
	r.Every(SaveUsage, 2*time.Second, choreDeadline, r.Activity.SaveUsage)
	r.Every(SaveTraffic, 30*time.Second, choreDeadline, r.Activity.SaveTraffic)
	r.Every(CountDocuments, time.Minute, time.Hour, r.Census.Update)
	r.Every(RotateKeys, time.Minute, time.Minute, func(ctx context.Context) error { return r.RotateIfDue(ctx, now()) })
	retention := func() time.Duration { return r.Current().Audit.Retention }
	r.Every(PruneAudit, time.Second, time.Hour, r.Pruner.Hourly(r.Service.ConfirmedTime, retention))
	r.Every(Announce, time.Second, choreDeadline, r.announcer())
}

// probeAudit finds the end of an outage when no request does: a load balancer
// sends none to a service that is not ready.
func (r *Running) probeAudit(context.Context) error {
	if r.Audit.Failure() == nil {
		return nil
	}
	return r.Record(audit.Record{Operation: protocol.AuditResumed})
}

// Every runs a chore now, and then at each interval, until the service stops. It
// logs a failure when it begins and ends, rather than at each attempt.
func (r *Running) Every(name Chore, interval, deadline time.Duration, chore func(context.Context) error) {
	r.noteTrouble(name, nil)
	r.chores.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for failing := false; ; {
			bounded, cancel := context.WithTimeout(r.lifetime, deadline)
			err := chore(bounded)
			if cancel(); r.lifetime.Err() != nil {
				return
			}
			if err != nil && !failing {
				r.logger.Error("background work is failing", "chore", name, "error", err)
			} else if err == nil && failing {
				r.logger.Info("background work succeeds again", "chore", name)
			}
			failing = err != nil
			r.noteTrouble(name, err)
			select {
			case <-r.lifetime.Done():
				return
			case <-ticker.C:
			}
		}
	})
}

func (r *Running) noteTrouble(name Chore, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.troubles[name] = err
}

// Troubles returns how each chore last ended: nil if it succeeded.
func (r *Running) Troubles() map[Chore]error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.troubles)
}

// Ready says why requests should go to another replica, if they should. An
// issuer's or a custodian's outage is no reason: it hits all replicas alike, and
// stops only some requests.
func (r *Running) Ready(ctx context.Context) error {
	if err := r.Audit.Failure(); err != nil {
		return fmt.Errorf("%w: %w", ErrAuditUnwritable, err)
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if _, err := r.Store.Get(ctx, keyring.Document); err != nil {
		return fmt.Errorf("the store cannot be read: %w", err)
	}
	return r.Keys.Following(ctx)
}
