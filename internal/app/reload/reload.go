// Package reload puts a configuration in effect, at a start or a reload. What it changes in
// the access settings passes the gate first.
package reload

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"kacls/internal/app/config"
	"kacls/internal/base/account"
	"kacls/internal/base/version"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/access"
	"kacls/internal/state/keyring"
)

// Reloader is safe for concurrent use.
type Reloader struct {
	Gate   *state.Gate
	Keys   *keyring.Keeper
	Access *access.Keeper
	// Current returns the configuration in force, and Apply replaces it.
	Current func() *config.Config
	Apply   func(*config.Config)

	mu sync.Mutex
	// stored is set once the settings in force have passed the gate.
	stored bool
	// repairs is how many of the gate's repairs they have passed it after.
	repairs uint64

	unrecorded atomic.Pointer[error]
	failed     atomic.Bool
}

// Start records the start, and what it changes. The log reports its own failures, and
// requests get 503 until it recovers, so a failure here stops no start.
func (r *Reloader) Start(ctx context.Context) {
	cfg := r.Current()
	var serial uint64
	// [Reloader.Unrecorded] has a failure, and a chore tries again.
	err := r.RecordSettings(ctx)
	if err == nil {
		serial = r.Access.Serial()
	}
	_ = r.Gate.Record(audit.Record{
		Operation:    protocol.ServiceStart,
		Detail:       "version " + version.Number() + ", " + describe(cfg),
		Access:       cfg.Access,
		AccessSerial: &serial,
	})
}

// RecordSettings passes the settings of the start through the gate, unless that is done.
func (r *Reloader) RecordSettings(ctx context.Context) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stored {
		return r.recordAfterRepair(ctx)
	}
	cfg := r.Current()
	plan, err := r.Access.Plan(ctx, cfg.ReplicaName(), cfg.AccessSettings())
	unchanged := err == nil && len(plan.Difference) == 0
	if err == nil {
		_, err = r.putInEffect(ctx, plan, "a start", cfg)
	}
	if err == nil || unchanged {
		r.unrecorded.Store(nil)
	} else {
		r.unrecorded.Store(new(fmt.Errorf("the access settings may have changed, and that is not recorded yet: %w", err)))
	}
	r.stored = err == nil
	return err
}

// recordAfterRepair passes the settings in force through the gate again. A repair may have
// stored later ones, while this process runs on a file that was rolled back too.
func (r *Reloader) recordAfterRepair(ctx context.Context) error {
	repairs := r.Gate.Repairs()
	if repairs == r.repairs {
		return nil
	}
	cfg := r.Current()
	plan, err := r.Access.Plan(ctx, cfg.ReplicaName(), cfg.AccessSettings())
	if err != nil {
		return err
	}
	if _, err := r.putInEffect(ctx, plan, "after a repair, a replica runs as it", cfg); err != nil {
		return err
	}
	r.repairs = repairs
	return nil
}

// Unrecorded says why no key may leave under the settings in force, if none may.
func (r *Reloader) Unrecorded() error {
	if err := r.unrecorded.Load(); err != nil {
		return *err
	}
	return nil
}

// Reload reads the configuration again. All of it that can change takes effect
// at once, or none does. It returns the changed keys that need a restart.
func (r *Reloader) Reload(ctx context.Context) (restart []string, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer func() { r.failed.Store(err != nil) }()
	refuse := func(cause error) error {
		return r.Gate.Refuse(state.Act{Record: audit.Record{Operation: protocol.ServiceReload}}, cause)
	}

	running := r.Current()
	cfg, restart, err := running.Reread()
	if err != nil {
		return nil, refuse(err)
	}
	if err := r.try(ctx, running, cfg); err != nil {
		return nil, refuse(err)
	}
	plan, err := r.Access.Plan(ctx, cfg.ReplicaName(), cfg.AccessSettings())
	if err != nil {
		return nil, refuse(err)
	}
	difference, err := r.putInEffect(ctx, plan, "a reload", cfg)
	if err != nil {
		return nil, refuse(err)
	}
	err = r.Gate.Record(audit.Record{
		Operation:    protocol.ServiceReload,
		Detail:       describe(cfg),
		Access:       cfg.Access,
		AccessSerial: new(r.Access.Serial()),
	})
	// Settings that the log calls changed must take effect.
	if err != nil && len(difference) == 0 {
		return nil, err
	}
	r.Apply(cfg)
	r.stored = true
	r.unrecorded.Store(nil)
	return restart, nil
}

// Failed reports whether the file differs from the settings in force because the last
// reload was refused.
func (r *Reloader) Failed() bool { return r.failed.Load() }

func (r *Reloader) putInEffect(ctx context.Context, plan access.Plan, cause string, cfg *config.Config) (state.Difference, error) {
	difference, err := r.Access.PutInEffect(ctx, plan, cause+" read "+provenance(cfg))
	if errors.Is(err, state.ErrHalfRecorded) {
		// The first record has the difference, and the settings are stored as in effect.
		err = nil
	}
	for _, change := range difference {
		log := r.Gate.Logger.Info
		if change.Widens {
			log = r.Gate.Logger.Warn
		}
		log("an access setting has changed", "config", cfg.Path, "change", change.Text)
	}
	return difference, err
}

func describe(cfg *config.Config) string {
	return fmt.Sprintf("configuration with SHA-256 %x", cfg.Digest)
}

// provenance is all that the service can know of who changed a file.
func provenance(cfg *config.Config) string {
	info, err := os.Stat(cfg.Path)
	if err != nil {
		return cfg.Path
	}
	text := fmt.Sprintf("%s, saved at %s", cfg.Path, info.ModTime().UTC().Format(time.RFC3339))
	if owner := account.OwnerOf(info); owner != "" {
		text += " and owned by " + owner
	}
	return text
}
