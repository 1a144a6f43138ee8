// Package tenant puts the parts together as a configuration describes
// them: the store, the keyring, the audit log and the running service.
package tenant

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/user"
	"strconv"
	"sync/atomic"
	"time"

	"kacls/internal/app/activity"
	"kacls/internal/app/config"
	"kacls/internal/app/evidence"
	"kacls/internal/app/mailca"
	"kacls/internal/backend/custodian/locate"
	"kacls/internal/backend/folder"
	"kacls/internal/backend/postgres"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/custody"
	"kacls/internal/core/keyring"
	"kacls/internal/core/service"
	"kacls/internal/core/store"
	"kacls/internal/core/takeout"
	"kacls/internal/core/tally"
	"kacls/internal/state/auditlog"
)

// ErrNoKeyring means that the store holds no keyring.
var ErrNoKeyring = errors.New("there is no keyring")

// Tenant is an open keyring and a writer of its audit log.
type Tenant struct {
	// Config is the configuration at the start; see [Tenant.Current].
	Config    *config.Config
	Store     store.Store
	Keys      *keyring.Keeper
	Audit     *audit.Log
	Blocks    *blocks.List
	Grants    takeout.Ledger
	Activity  *activity.Meter
	Census    *activity.Census
	KeyList   activity.KeyList
	Extractor evidence.Extractor
	Pruner    evidence.Pruner
	Tally     *tally.Tally
	// MailRegister lists users' S/MIME certificates.
	MailRegister *store.Kept[mailca.Register]

	logger   *slog.Logger
	current  atomic.Pointer[config.Config]
	heads    *store.Kept[heads]
	healings healings
	mirrored mirrored
	// opened is set once Keys is.
	opened atomic.Bool
	// serving is set once the service has started. What follows is its own doing.
	serving atomic.Bool
}

// Current returns the configuration as of the last reload.
func (t *Tenant) Current() *config.Config { return t.current.Load() }

// AuditFolder returns where a configuration with a data folder keeps its log.
func AuditFolder(cfg *config.Config) folder.AuditFolder { return folder.New(cfg.DataDir).AuditFolder }

// OpenStore connects to a configuration's store. It needs no key.
func OpenStore(ctx context.Context, cfg *config.Config) (store.Store, error) {
	if cfg.DataDir == "" {
		return postgres.Open(ctx, cfg.Database)
	}
	return folder.New(cfg.DataDir), nil
}

// Open opens an existing deployment, and writes nothing. It never makes a keyring:
// a lost volume must not turn into a fresh key.
func Open(ctx context.Context, cfg *config.Config, logger *slog.Logger) (*Tenant, error) {
	return assemble(ctx, cfg, logger, func(s store.Store, home keyring.Home) (*keyring.Keeper, error) {
		keys, err := keyring.Open(ctx, home)
		if _, missing := os.Stat(cfg.DataDir); cfg.DataDir != "" && errors.Is(missing, fs.ErrNotExist) {
			// More likely a volume that is not mounted than one to rebuild from the mirror.
			err = store.ErrNotFound
		}
		switch {
		case errors.Is(err, keyring.ErrMirrorShut) && errors.Is(err, store.ErrNotFound):
			return nil, fmt.Errorf("%w: %w. Correct root_key; if that key is lost, run `kacls keys restore`", ErrNoKeyring, err)
		case errors.Is(err, store.ErrNotFound):
			return nil, fmt.Errorf("%w at %s. For a new service, run `kacls keys init`. "+
				"If this one has ever wrapped a key, do not: mount its data, or run `kacls keys restore`", ErrNoKeyring, s.Where(keyring.Document))
		case err == nil:
			err = checkTenant(ctx, cfg, s, keys.Ring())
		}
		if err != nil {
			return nil, fmt.Errorf("opening %s with %s: %w", s.Where(keyring.Document), cfg.RootKey, err)
		}
		return keys, nil
	})
}

func assemble(ctx context.Context, cfg *config.Config, logger *slog.Logger, open func(store.Store, keyring.Home) (*keyring.Keeper, error)) (*Tenant, error) {
	s, err := OpenStore(ctx, cfg)
	if err != nil {
		return nil, err
	}
	t := &Tenant{Config: cfg, Store: s, Activity: activity.NewMeter(s), Tally: tally.New(), logger: logger}
	t.current.Store(cfg)
	t.Keys, err = open(s, keyring.Home{
		Places: t.keyringPlaces(), Root: rootAt(cfg, cfg.RootKey), Openers: t.roots,
		Residents: locate.Locator{Dir: cfg.Dir()}.Open,
	})
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	t.opened.Store(true)
	t.Blocks, t.Grants, t.MailRegister = blocks.New(t.Home()), takeout.NewLedger(t.Home()), mailca.Keep(t.Home())
	t.Audit = audit.NewLog(s.NewSink(), func() secret.Bytes { return t.Keys.Ring().AuditSigner() }, logger)
	t.keepHeads(ctx)
	t.Census = activity.NewCensus(t.Follower(), s)
	t.KeyList = activity.KeyList{Ring: t.Keys.Ring, Meter: t.Activity, Census: t.Census}
	t.Extractor = evidence.Extractor{Service: cfg.URL.String(), Ring: t.Keys.Ring, KnownHeads: t.KnownHeads, Record: t.Record}
	t.Pruner = evidence.Pruner{Log: s, Keys: t.auditKeys, Record: t.Record}
	return t, nil
}

// Follower returns the reader of the log for whatever keeps up with it.
func (t *Tenant) Follower() auditlog.Follower {
	return auditlog.Follower{Log: t.Store, Keys: t.auditKeys, Logger: t.logger}
}

func (t *Tenant) auditKeys() auditlog.Keys { return t.Keys.Ring().AuditPublicKeys() }

func rootAt(cfg *config.Config, uri custody.URI) keyring.Root {
	return func(ctx context.Context) (custody.Key, error) {
		root, err := locate.Locator{Dir: cfg.Dir()}.Open(ctx, uri)
		if err != nil {
			return nil, fmt.Errorf("root_key: %w", err)
		}
		return root, nil
	}
}

// roots reads the file again, so that a running service follows the keyring to
// a new root as soon as the configuration names it, and neither waits for nor
// trusts one that it no longer names.
func (t *Tenant) roots() []keyring.Root {
	cfg := t.Config
	if t.opened.Load() {
		if latest, err := config.Load(cfg.Path); err == nil {
			cfg = latest
		}
	}
	roots := []keyring.Root{rootAt(cfg, cfg.RootKey)}
	if cfg.PreviousRootKey != "" {
		roots = append(roots, rootAt(cfg, cfg.PreviousRootKey))
	}
	return roots
}

// ErrAuditUnwritable means that something was not done because it could not be recorded.
var ErrAuditUnwritable = errors.New("the audit log cannot be written")

// Record writes an act of an operator, an admin or the service to the audit log.
// It fills in the time, an id, and if they are unset the outcome and the system
// account that acted.
func (t *Tenant) Record(r audit.Record) error {
	r.Time, r.RequestID = time.Now(), service.NewRequestID()
	if r.Actor == "" {
		r.Operator = t.operator()
	}
	if r.Outcome == "" {
		r.Outcome = audit.Allowed
	}
	if err := t.Audit.Append(r); err != nil {
		return fmt.Errorf("%w: %w", ErrAuditUnwritable, err)
	}
	// The service does not read its own chain back.
	t.Tally.LearnAct(t.Current().Limits, &r)
	return nil
}

// ServiceAccount stands for the system account in what a service does by itself, such
// as a limit's block. Otherwise that would pass for a command of whoever started it.
const ServiceAccount = "kacls-service"

func (t *Tenant) operator() string {
	name := "uid" + strconv.Itoa(os.Getuid())
	if t.serving.Load() {
		name = ServiceAccount
	} else if account, err := user.Current(); err == nil {
		name = account.Username
	}
	host, _ := os.Hostname()
	return name + "@" + host
}

// Close flushes the log and ends all connections.
func (t *Tenant) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if err := errors.Join(t.recordHealings(ctx), t.saveHead(ctx)); err != nil {
		t.logger.Warn("the last repairs or the end of the audit log were not recorded", "error", err)
	}
	return errors.Join(t.Audit.Close(), t.Keys.Close(), t.Store.Close())
}
