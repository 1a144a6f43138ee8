// Package install gives a store its keyring: a new one, one out of backups, or that of a
// data folder.
package install

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"kacls/internal/app/config"
	"kacls/internal/app/keyops"
	"kacls/internal/app/tenant"
	"kacls/internal/base/durable"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
)

// Site is where a keyring goes.
type Site struct {
	Config *config.Config
	Logger *slog.Logger
	// DryRun has each function end with a [state.DryRun] before it writes anything.
	DryRun bool
}

// Created says what was made for a keyring.
type Created struct {
	Difference state.Difference
	Keyring    string
	// RootKeyFile is empty if the root key was there already.
	RootKeyFile string
	// Backup is empty without a backup folder.
	Backup string
	// SetAside is where a keyring that did not open is now kept.
	SetAside string
}

// Create makes the keyring of a new deployment, and its root key if that is a
// file that does not exist. It overwrites nothing.
func (s Site) Create(ctx context.Context) (Created, error) {
	cfg := s.Config
	if cfg.Backup.Dir != "" {
		mirror := cfg.Backup.Mirror(cfg.URL)
		if _, err := mirror.Get(ctx, keyring.Document); err == nil {
			return Created{}, fmt.Errorf("%w in %s; nothing was changed. That is the mirror, from which the service restores a missing keyring. "+
				"To start again, and lose every file that it protects, delete that folder", keyring.ErrExists, mirror.Folder.Dir)
		}
	}
	ring, err := keyring.New(state.Now())
	if err != nil {
		return Created{}, err
	}
	if cfg.Backup.Dir != "" {
		ring.MarkBackedUp(state.Now())
	}
	return s.install(ctx, installation{op: protocol.KeysInit, ring: ring, backUp: true})
}

type installation struct {
	op   protocol.Operation
	ring *keyring.Ring
	// replace allows a keyring that does not open to be set aside.
	replace bool
	backUp  bool
}

func (s Site) makeDataDir() error {
	if s.Config.DataDir == "" || s.DryRun {
		return nil
	}
	if err := durable.MkdirAll(s.Config.DataDir); err != nil {
		return fmt.Errorf("making data_dir: %w", err)
	}
	return nil
}

func (s Site) install(ctx context.Context, in installation) (created Created, err error) {
	cfg := s.Config
	if err := s.makeDataDir(); err != nil {
		return Created{}, err
	}
	t, err := tenant.Assemble(ctx, cfg, s.Logger)
	if err != nil {
		return Created{}, err
	}
	defer func() { err = errors.Join(err, t.Close()) }()
	t.Gate.DryRun = s.DryRun
	if err := keyops.SchemaMismatch(t.Store); err != nil {
		return Created{}, err
	}

	created.Keyring = t.Store.Where(keyring.Document)
	keyops.Claim(in.ring, cfg)
	replaced, err := t.Keys.Install(ctx, keyring.Installation{
		Act: state.Act{Record: audit.Record{Operation: in.op, KeyVersion: in.ring.Primary().ID}},
		Choose: func(old []byte, _ *audit.Record) (*keyring.Ring, error) {
			if old != nil && !in.replace {
				return nil, fmt.Errorf("%w at %s; nothing was changed", keyring.ErrExists, created.Keyring)
			}
			return in.ring, nil
		},
		BeforeStore: func(ring *keyring.Ring) (err error) {
			if in.backUp {
				created.Backup, err = cfg.Backup.Write(ring, state.Now())
				if err != nil {
					return err
				}
			}
			created.RootKeyFile, err = keyops.MakeRootKey(cfg, cfg.RootKey)
			return err
		},
	})
	if err != nil {
		return Created{}, err
	}
	created.Difference = replaced.Difference
	if replaced.SetAside != "" {
		created.SetAside = t.Store.Where(replaced.SetAside)
	}
	// No later process could tell that this keyring comes from format 1. If the list is
	// damaged, the start says so.
	_ = t.Blocks.LeaveFormat1(ctx)
	return created, nil
}
