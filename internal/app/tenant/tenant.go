// Package tenant puts the parts together as a configuration describes them: the store, the
// gate and its documents, the audit log and the running service. It decides nothing itself.
package tenant

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"kacls/internal/app/activity"
	"kacls/internal/app/config"
	"kacls/internal/app/evidence"
	"kacls/internal/app/keyops"
	"kacls/internal/app/mailca"
	"kacls/internal/backend/custodian/locate"
	"kacls/internal/backend/folder"
	"kacls/internal/backend/postgres"
	"kacls/internal/base/address"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/tally"
	"kacls/internal/state"
	"kacls/internal/state/access"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/blocklist"
	"kacls/internal/state/grants"
	"kacls/internal/state/heads"
	"kacls/internal/state/keyring"
	"kacls/internal/state/replicas"
	"kacls/internal/state/store"
)

// ErrNoKeyring means that the store holds no keyring.
var ErrNoKeyring = errors.New("there is no keyring")

// Tenant is the parts of one deployment, in one process.
type Tenant struct {
	// Config is the configuration at the start; see [Tenant.Current].
	Config *config.Config
	Store  store.Store
	Audit  *audit.Log

	// Gate guards the documents that follow it.
	Gate   *state.Gate
	Keys   *keyring.Keeper
	Blocks *blocklist.List
	Grants grants.Ledger
	MailCA mailca.Keeper
	Access *access.Keeper
	Heads  heads.Memory

	KeyOps    keyops.Manager
	Replicas  replicas.List
	Activity  *activity.Meter
	Census    *activity.Census
	KeyList   activity.KeyList
	Extractor evidence.Extractor
	Pruner    evidence.Pruner
	Tally     *tally.Tally

	logger  *slog.Logger
	current atomic.Pointer[config.Config]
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
	t, err := Assemble(ctx, cfg, logger)
	if err != nil {
		return nil, err
	}
	if err := t.openKeyring(ctx); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	// Without them the log still vouches for what it has.
	_, _ = t.Heads.Load(ctx)
	return t, nil
}

func (t *Tenant) openKeyring(ctx context.Context) error {
	where := t.Store.Where(keyring.Document)
	errMissing := fmt.Errorf("%w at %s. For a new service, run `kacls keys init`. "+
		"If this one has ever wrapped a key, do not: mount its data, or run `kacls keys restore`", ErrNoKeyring, where)
	if t.Config.DataDir != "" {
		// More likely a volume that is not mounted than one to rebuild from the mirror.
		if _, err := os.Stat(t.Config.DataDir); errors.Is(err, fs.ErrNotExist) {
			return errMissing
		}
	}
	err := t.Keys.Open(ctx)
	switch {
	case errors.Is(err, keyring.ErrMirrorShut) && errors.Is(err, store.ErrNotFound):
		return fmt.Errorf("%w: %w. Correct root_key; if that key is lost, run `kacls keys restore`", ErrNoKeyring, err)
	case errors.Is(err, store.ErrNotFound):
		return errMissing
	case err == nil:
		err = t.KeyOps.CheckOwner(ctx)
	}
	if err != nil {
		return fmt.Errorf("opening %s with %s: %w", where, t.Config.RootKey, err)
	}
	return nil
}

// Assemble connects to the store, and reads nothing. Its caller opens or installs the keyring.
func Assemble(ctx context.Context, cfg *config.Config, logger *slog.Logger) (*Tenant, error) {
	s, err := OpenStore(ctx, cfg)
	if err != nil {
		return nil, err
	}
	t := &Tenant{Config: cfg, Store: s, Tally: tally.New(), logger: logger}
	t.current.Store(cfg)
	t.Audit = audit.NewLog(s.NewSink(), func() secret.Bytes { return t.Keys.Ring().AuditSigner() }, logger)

	t.Gate = state.NewGate(state.Parts{Store: s, Mirror: t.mirror, Append: t.append, Logger: logger})
	t.Keys = keyring.NewKeeper(t.Gate, keyops.RootsOf(t.Current), locate.Locator{Dir: cfg.Dir()}.Open)
	t.Blocks = blocklist.New(t.Gate)
	t.Grants = grants.NewLedger(t.Gate, func(email address.Email) bool { return t.Current().Admins.Lists(email) })
	t.MailCA = mailca.NewKeeper(t.Gate, t.Keys.Ring)
	t.Access = access.NewKeeper(t.Gate, s)
	t.Heads = heads.New(t.Gate, headsName(cfg))
	t.Audit.Recall(t.Heads.Known)

	t.KeyOps = keyops.Manager{
		Config: t.Current,
		Store:  s,
		Gate:   t.Gate,
		Keys:   t.Keys,
		Blocks: t.Blocks,
		Grants: t.Grants,
		MailCA: t.MailCA,
		Heads:  t.Heads,
		Access: t.Access,
	}
	t.Replicas = replicas.In(s)
	t.Activity = activity.NewMeter(s)
	t.Census = activity.NewCensus(t.Follower(), s)
	t.KeyList = activity.KeyList{Ring: t.Keys.Ring, Meter: t.Activity, Census: t.Census}
	t.Extractor = evidence.Extractor{Service: cfg.URL.String(), Ring: t.Keys.Ring, KnownHeads: t.Heads.Known, Record: t.Record}
	t.Pruner = evidence.Pruner{Log: s, Keys: t.auditKeys, Record: t.Record}
	return t, nil
}

func headsName(cfg *config.Config) store.Name {
	if cfg.DataDir == "" {
		return heads.InDatabase
	}
	return heads.InFolder
}

func (t *Tenant) mirror() state.Mirror {
	cfg := t.Current()
	if cfg.Backup.Dir == "" {
		return nil
	}
	return cfg.Backup.Mirror(cfg.URL)
}

func (t *Tenant) append(r audit.Record) error {
	if err := t.Audit.Append(r); err != nil {
		return err
	}
	// The service does not read its own chain back.
	t.Tally.LearnAct(t.Current().Limits, &r)
	return nil
}

// Record writes an act that changes no stored state to the audit log.
func (t *Tenant) Record(r audit.Record) error { return t.Gate.Record(r) }

// Follower returns the reader of the log for whatever keeps up with it.
func (t *Tenant) Follower() auditlog.Follower {
	return auditlog.Follower{Log: t.Store, Keys: t.auditKeys, Logger: t.logger}
}

func (t *Tenant) auditKeys() auditlog.Keys { return t.Keys.Ring().AuditPublicKeys() }

// Follow takes up the documents that hold decisions, and repairs the copies that have gone
// back. A running service does the same by its chores.
func (t *Tenant) Follow(ctx context.Context) error {
	return errors.Join(
		t.Keys.Refresh(ctx),
		t.Blocks.Refresh(ctx),
		t.Grants.Sync(ctx),
		t.MailCA.Sync(ctx),
		t.Access.Sync(ctx),
		t.Gate.SyncForks(ctx),
	)
}

// Close flushes the log and ends all connections.
func (t *Tenant) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if err := t.Heads.Save(ctx, t.Audit); err != nil {
		t.logger.Warn("the end of the audit log was not noted", "error", err)
	}
	return errors.Join(t.Audit.Close(), t.Keys.Close(), t.Store.Close())
}
