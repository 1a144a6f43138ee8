package tenant

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kacls/internal/app/activity"
	"kacls/internal/app/config"
	"kacls/internal/app/limits"
	"kacls/internal/base/version"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/limit"
	"kacls/internal/core/peer"
	"kacls/internal/core/perimeter"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/core/store"
	"kacls/internal/core/token"
)

// Running is a deployment whose service is ready for requests.
type Running struct {
	*Tenant
	Service *service.Service
	Limits  *limits.Enforcer

	issuerKeys token.Memory

	lifetime context.Context
	stop     context.CancelFunc
	chores   sync.WaitGroup

	reloadFailed atomic.Bool

	mu       sync.Mutex
	troubles map[Chore]error
}

// Start makes the service and begins its background work, which goes on until
// [Running.Stop]. It listens nowhere.
func (t *Tenant) Start(ctx context.Context, process limit.Process) (*Running, error) {
	if err := t.awaitBlocks(ctx); err != nil {
		return nil, fmt.Errorf("reading the blocks: %w", err)
	}
	r := &Running{Tenant: t, issuerKeys: token.NewMemory(t.Home()), troubles: map[Chore]error{}}
	r.Service = service.New(
		service.Parts{Keys: t.Keys, Audit: metered{t}, Blocks: t.Blocks, Grants: t.Grants, Peers: peer.NewClient(), Limits: process.Tenant(), Tally: t.Tally, Now: time.Now, Logger: t.logger},
		t.Settings(t.Config, token.NewVerifier(token.Settings{}, nil, t.logger)))
	r.Limits = limits.New(limits.Parts{
		Follower:    t.Follower(),
		Tally:       t.Tally,
		Blocks:      t.Blocks,
		Settings:    r.Service.Settings,
		LastWritten: t.Audit.Last,
		Block: func(ctx context.Context, target blocks.Target, reason string) error {
			return t.Block(ctx, Actor{}, target, reason)
		},
		Record: t.Record,
		Logger: t.logger,
	})
	t.Audit.WatchBacklog(process.Processors.Backlogged)
	// The log reports its own failures, and requests get 503 until it recovers,
	// so the errors of the service's own records need no second handling.
	_ = t.Record(audit.Record{Operation: protocol.ServiceStart, Detail: "version " + version.Number() + ", " + describe(t.Config), Access: t.Config.Access})
	t.serving.Store(true)

	// Before the first request. If this fails, its chore says so.
	bounded, cancel := context.WithTimeout(ctx, choreDeadline)
	defer cancel()
	_ = r.keepIssuerKeys(bounded)

	// Not the caller's end: requests in flight at a shutdown still need the chores.
	r.lifetime, r.stop = context.WithCancel(context.WithoutCancel(ctx))
	r.startChores()
	r.Limits.Recount(ctx)
	r.Every(EnforceLimits, time.Second, 2*choreDeadline, r.Limits.Enforce)
	return r, nil
}

// awaitBlocks gives running replicas one round of their chores to put a lost list back.
// After a failover they repair each document by itself, and the keyring may be first.
func (t *Tenant) awaitBlocks(ctx context.Context) error {
	const pause = 100 * time.Millisecond
	for giveUp := time.Now().Add(time.Second + choreDeadline); ; time.Sleep(pause) {
		if _, err := t.Blocks.Load(ctx); !errors.Is(err, store.ErrDamaged) || time.Now().After(giveUp) || ctx.Err() != nil {
			return err
		}
	}
}

func (r *Running) keepIssuerKeys(ctx context.Context) error {
	return r.issuerKeys.Sync(ctx, r.Service.Settings().Verifier)
}

func describe(cfg *config.Config) string {
	return fmt.Sprintf("configuration with SHA-256 %x", cfg.Digest)
}

// Settings returns what the service would enforce under cfg. The issuers' keys
// that from has fetched carry over.
func (t *Tenant) Settings(cfg *config.Config, from *token.Verifier) *service.Settings {
	trusted := cfg.Tokens
	trusted.Self = token.Self{URL: cfg.URL, Keys: service.OwnKeys{Keeper: t.Keys}}
	return cfg.Settings(from.With(trusted))
}

// metered counts each record that the service has written.
type metered struct{ *Tenant }

func (m metered) Write(e audit.Encoded) error {
	err := m.Audit.Write(e)
	if r := e.Record; err == nil {
		m.Activity.Note(r)
		if r.Refusal == protocol.KeyVersionUnknown {
			m.noteMissing(r)
		}
	}
	return err
}

// noteMissing raises the alarm of a keyring that went back together with every copy.
func (t *Tenant) noteMissing(r *audit.Record) {
	v, _ := t.Keys.Ring().Version(r.MissingKeyVersion)
	if t.Activity.NoteMissing(r.MissingKeyVersion, activity.Miss{Time: r.Time, Keys: len(v.Keys())}) {
		t.logger.Error("a wrapped key needs a key that the keyring lacks. "+r.Refusal.Advice(), "key_version", r.MissingKeyVersion, "request_id", r.RequestID)
	}
}

// Reload reads the configuration again. All of it that can change takes effect
// at once, or none does. It returns the changed keys that need a restart.
func (r *Running) Reload() (restart []string, err error) {
	record := &audit.Record{Operation: protocol.ServiceReload}
	err = r.recorded(record, func(commit func() error) error {
		cfg, fixed, err := r.Config.Reread()
		if err != nil {
			return err
		}
		restart, record.Detail, record.Access = fixed, describe(cfg), cfg.Access
		if err := commit(); err != nil {
			return err
		}
		r.Service.Configure(r.Settings(cfg, r.Service.Settings().Verifier))
		r.warnOfDroppedLabels(r.Current(), cfg)
		r.current.Store(cfg)
		return nil
	})
	r.reloadFailed.Store(err != nil)
	return restart, err
}

// warnOfDroppedLabels catches a label that is renamed along with its rules. The new
// file is sound by itself, and the keys with the old name stop opening.
func (r *Running) warnOfDroppedLabels(was, is *config.Config) {
	for _, old := range was.Labels {
		if !slices.ContainsFunc(is.Labels, func(l perimeter.Label) bool { return l.Name == old.Name }) {
			r.logger.Warn("a label is gone from the configuration, and its keys still have it", "config", is.Path, "label", old.Name,
				"advice", `they do not open until its entry is back, with when: "false"; keep its rules too`)
		}
	}
}

// ReloadFailed reports whether the file differs from the settings in force
// because the last reload was refused.
func (r *Running) ReloadFailed() bool { return r.reloadFailed.Load() }

// Stop ends the background work. Call it after the last request.
func (r *Running) Stop() {
	r.stop()
	r.chores.Wait()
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
	_ = r.announce(ctx, nil) // Otherwise it is soon taken for gone.
	_ = r.Record(audit.Record{Operation: protocol.ServiceStop})
}
