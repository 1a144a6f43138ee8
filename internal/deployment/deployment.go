// Package deployment puts the parts together as a configuration describes
// them: the store, the keyring, the audit log and the running service.
package deployment

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"time"

	"kacls/internal/audit"
	"kacls/internal/config"
	"kacls/internal/custody"
	"kacls/internal/custody/file"
	"kacls/internal/custody/locate"
	"kacls/internal/durable"
	"kacls/internal/keyring"
	"kacls/internal/operation"
	"kacls/internal/service"
	"kacls/internal/store"
	"kacls/internal/store/dir"
)

// Deployment is an open keyring and a writer of its audit log.
type Deployment struct {
	Config *config.Config
	Keys   *keyring.Keeper
	Audit  *audit.Log

	logger *slog.Logger
}

// AuditFolder returns where a configuration keeps its log.
func AuditFolder(cfg *config.Config) dir.AuditFolder {
	return dir.AuditFolder{Dir: filepath.Join(cfg.DataDir, "audit")}
}

// Open opens an existing deployment. It never makes a keyring: a lost volume
// must not turn into a fresh key.
func Open(ctx context.Context, cfg *config.Config, logger *slog.Logger) (*Deployment, error) {
	documents := dir.Documents{Dir: cfg.DataDir}
	if _, err := documents.Get(ctx, keyring.Document); errors.Is(err, store.ErrNotFound) {
		return nil, fmt.Errorf("there is no keyring in %s. For a new service, run `kacls keys init`. "+
			"If this one has ever wrapped a key, do not: mount its data folder or restore it", cfg.DataDir)
	}
	return assemble(cfg, logger, func(home keyring.Home) (*keyring.Keeper, error) {
		keys, err := keyring.Open(ctx, home)
		if err != nil {
			return nil, fmt.Errorf("opening %s with %s: %w", documents.Path(keyring.Document), cfg.RootKey, err)
		}
		return keys, nil
	})
}

// Created says what [Create] made.
type Created struct {
	Keyring string
	// RootKeyFile is empty if the root key was there already.
	RootKeyFile string
}

// Create makes the keyring of a new deployment, and its root key if that is a
// file that does not exist. It overwrites nothing.
func Create(ctx context.Context, cfg *config.Config, logger *slog.Logger) (Created, error) {
	documents := dir.Documents{Dir: cfg.DataDir}
	created := Created{Keyring: documents.Path(keyring.Document)}
	if _, err := documents.Get(ctx, keyring.Document); err == nil {
		return Created{}, fmt.Errorf("%w at %s; nothing was changed", keyring.ErrExists, created.Keyring)
	}
	if err := durable.MkdirAll(cfg.DataDir); err != nil {
		return Created{}, fmt.Errorf("making data_dir: %w", err)
	}
	if path, ok := (locate.Locator{Dir: cfg.Dir()}).FilePath(cfg.RootKey); ok {
		made, err := file.Create(path)
		if err != nil {
			return Created{}, fmt.Errorf("making the root key: %w", err)
		}
		if made {
			created.RootKeyFile = path
		}
	}
	d, err := assemble(cfg, logger, func(home keyring.Home) (*keyring.Keeper, error) {
		return keyring.Create(ctx, home, time.Now())
	})
	if err != nil {
		return Created{}, err
	}
	if err = d.Record(audit.Record{Operation: operation.KeysInit, KeyVersion: d.Keys.Ring().Primary().ID}); err != nil {
		err = fmt.Errorf("the keyring was made, but: %w", err)
	}
	return created, errors.Join(err, d.Close())
}

func assemble(cfg *config.Config, logger *slog.Logger, open func(keyring.Home) (*keyring.Keeper, error)) (*Deployment, error) {
	keys, err := open(keyring.Home{
		Documents: dir.Documents{Dir: cfg.DataDir},
		Root: func(ctx context.Context) (custody.Key, error) {
			root, err := locate.Locator{Dir: cfg.Dir()}.Open(ctx, cfg.RootKey)
			if err != nil {
				return nil, fmt.Errorf("root_key: %w", err)
			}
			return root, nil
		},
	})
	if err != nil {
		return nil, err
	}
	sink := &dir.AuditWriter{AuditFolder: AuditFolder(cfg), FileSize: dir.DefaultFileSize, Now: time.Now}
	return &Deployment{
		Config: cfg, Keys: keys, Audit: audit.NewLog(sink, keys.Ring().AuditSigner(), logger),
		logger: logger,
	}, nil
}

var errAuditUnwritable = errors.New("the audit log cannot be written")

// Record writes an act of the operator or of the service to the audit log. It
// fills in the time, an id, who ran the program, and the outcome if unset.
func (d *Deployment) Record(r audit.Record) error {
	r.Time, r.RequestID, r.Operator = time.Now(), service.NewRequestID(), operator()
	if r.Outcome == "" {
		r.Outcome = audit.Allowed
	}
	if err := d.Audit.Append(r); err != nil {
		return fmt.Errorf("%w: %w", errAuditUnwritable, err)
	}
	return nil
}

func operator() string {
	name := "uid" + strconv.Itoa(os.Getuid())
	if account, err := user.Current(); err == nil {
		name = account.Username
	}
	host, _ := os.Hostname()
	return name + "@" + host
}

// Close flushes the log.
func (d *Deployment) Close() error { return d.Audit.Close() }
