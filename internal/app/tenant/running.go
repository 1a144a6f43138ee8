package tenant

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kacls/internal/app/activity"
	"kacls/internal/app/config"
	"kacls/internal/app/keyops"
	"kacls/internal/app/limits"
	"kacls/internal/app/reload"
	"kacls/internal/base/schedule"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/limit"
	"kacls/internal/core/peer"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/core/snapshot"
	"kacls/internal/core/token"
	"kacls/internal/state"
	"kacls/internal/state/issuerkeys"
	"kacls/internal/state/keyring"
)

// Running is a deployment whose service is ready for requests.
type Running struct {
	*Tenant
	Service  *service.Service
	Limits   *limits.Enforcer
	Reloader *reload.Reloader
	Chores   *schedule.Scheduler

	issuerKeys issuerkeys.Memory
}

// Start makes the service and begins its background work, which goes on until
// [Running.Stop]. It listens nowhere.
func (t *Tenant) Start(ctx context.Context, process limit.Process) (*Running, error) {
	if err := t.Blocks.Await(ctx); err != nil {
		return nil, fmt.Errorf("reading the blocks: %w", err)
	}
	r := &Running{Tenant: t, Chores: schedule.New(t.logger), issuerKeys: issuerkeys.New(t.Gate)}
	r.Reloader = &reload.Reloader{Gate: t.Gate, Keys: t.Keys, Access: t.Access, Current: t.Current, Apply: r.apply}
	r.Service = service.New(service.Parts{
		Keys:   t.Keys.Lookup,
		Audit:  recorder{r},
		Blocks: t.Blocks,
		Grants: t.Grants,
		Peers:  peer.NewClient(),
		Limits: process.Tenant(),
		Tally:  t.Tally,
		Now:    time.Now,
		Logger: t.logger,
	}, t.Settings(t.Config, token.NewVerifier(token.Settings{}, nil, t.logger)))
	r.Limits = limits.New(limits.Parts{
		Follower:    t.Follower(),
		Tally:       t.Tally,
		Blocks:      t.Blocks,
		Settings:    r.Service.Settings,
		LastWritten: t.Audit.Last,
		Block: func(ctx context.Context, target blocks.Target, reason string) error {
			_, err := t.Blocks.Add(ctx, state.Author{}, target, reason)
			return err
		},
		Record: t.Record,
		Logger: t.logger,
	})
	t.Audit.WatchBacklog(process.Processors.Backlogged)

	// Before the first request. What fails here, its chore reports.
	starting, cancel := context.WithTimeout(ctx, snapshot.RefreshDeadline)
	defer cancel()
	r.Reloader.Start(starting)
	t.Gate.Serve()
	recalling, cancel := context.WithTimeout(ctx, choreDeadline)
	defer cancel()
	_ = r.keepIssuerKeys(recalling)

	r.startChores()
	r.Limits.Recount(ctx)
	r.Chores.Every(EnforceLimits, time.Second, 2*choreDeadline, r.Limits.Enforce)
	return r, nil
}

// Settings returns what the service would enforce under cfg. The issuers' keys
// that from has fetched carry over.
func (t *Tenant) Settings(cfg *config.Config, from *token.Verifier) *service.Settings {
	trusted := cfg.Tokens
	trusted.Self = token.Self{URL: cfg.URL, Keys: service.OwnKeys{Lookup: t.Keys.Lookup}}
	return cfg.Settings(from.With(trusted))
}

func (r *Running) apply(cfg *config.Config) {
	r.Service.Configure(r.Settings(cfg, r.Service.Settings().Verifier))
	r.current.Store(cfg)
	if path := keyops.MissingRootKeyFile(cfg, cfg.RootKey); path != "" {
		r.logger.Warn("the file of root_key does not exist. Correct the path, or copy the key there; "+
			"`kacls keys reseal` creates it only on the host where it runs", "file", path)
	}
}

// recorder is the audit log as requests see it.
type recorder struct{ *Running }

func (r recorder) Write(e audit.Encoded) error {
	// The record of the settings comes before that of any request under them.
	if err := r.Reloader.Unrecorded(); err != nil {
		return err
	}
	if err := r.Audit.Write(e); err != nil {
		return err
	}
	r.Activity.Note(e.Record)
	if e.Record.Refusal == protocol.KeyVersionUnknown {
		r.noteMissing(e.Record)
	}
	return nil
}

// noteMissing raises the alarm of a keyring that went back together with every copy.
func (t *Tenant) noteMissing(r *audit.Record) {
	v, _ := t.Keys.Ring().Version(r.MissingKeyVersion)
	first := t.Activity.NoteMissing(r.MissingKeyVersion, activity.Miss{Time: r.Time, Keys: len(v.Keys())})
	if first {
		t.logger.Error("a wrapped key needs a key that the keyring lacks. "+r.Refusal.Advice(),
			"key_version", r.MissingKeyVersion, "request_id", r.RequestID)
	}
}

// Ready says why requests should go to another replica, if they should. An
// issuer's or a custodian's outage is no reason: it hits all replicas alike, and
// stops only some requests.
func (r *Running) Ready(ctx context.Context) error {
	if err := r.Audit.Failure(); err != nil {
		return fmt.Errorf("%w: %w", state.ErrAuditUnwritable, err)
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if _, err := r.Store.Get(ctx, keyring.Document); err != nil {
		return fmt.Errorf("the store cannot be read: %w", err)
	}
	if err := r.Keys.Fresh(ctx); err != nil {
		return fmt.Errorf("the keyring: %w", err)
	}
	if err := r.Blocks.Fresh(ctx); err != nil {
		return fmt.Errorf("the blocks: %w", err)
	}
	return r.Reloader.Unrecorded()
}

// Stop ends the background work. Call it after the last request.
func (r *Running) Stop() {
	r.Chores.Stop()
	ctx, cancel := context.WithTimeout(context.Background(), choreDeadline)
	defer cancel()
	_ = r.Service.RecordSuppressed()
	if len(r.Tally.Due()) > 0 {
		if err := r.Limits.Enforce(ctx); err != nil {
			r.logger.Warn("the last exceeded limit may not be recorded", "error", err)
		}
	}
	if err := errors.Join(r.Activity.SaveUsage(ctx), r.Activity.SaveTraffic(ctx)); err != nil {
		r.logger.Warn("the last counts of activity were not saved", "error", err)
	}
	if err := r.keepIssuerKeys(ctx); err != nil {
		r.logger.Warn("the issuers' last keys were not saved", "error", err)
	}
	_ = r.Replicas.Leave(ctx, r.Config.ReplicaName()) // Otherwise it is soon taken for gone.
	_ = r.Record(audit.Record{Operation: protocol.ServiceStop})
}
