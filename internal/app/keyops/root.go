package keyops

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"kacls/internal/app/config"
	"kacls/internal/backend/custodian/file"
	"kacls/internal/backend/custodian/locate"
	"kacls/internal/core/audit"
	"kacls/internal/core/custody"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
	"kacls/internal/state/replicas"
)

// RootsOf returns the root keys of the configuration that current returns. A file that was
// never loaded thus changes nothing.
func RootsOf(current func() *config.Config) keyring.Roots {
	return func() []keyring.Root {
		cfg := current()
		roots := []keyring.Root{rootAt(cfg, cfg.RootKey)}
		if cfg.PreviousRootKey != "" {
			roots = append(roots, rootAt(cfg, cfg.PreviousRootKey))
		}
		return roots
	}
}

func rootAt(cfg *config.Config, uri custody.URI) keyring.Root {
	return func(ctx context.Context) (custody.Key, error) {
		root, err := locate.Locator{Dir: cfg.Dir()}.Open(ctx, uri)
		if err != nil {
			return nil, fmt.Errorf("root_key: %w", err)
		}
		return root, nil
	}
}

// MakeRootKey returns the file that it made, if uri names one that was missing.
func MakeRootKey(cfg *config.Config, uri custody.URI) (string, error) {
	path, isFile := locate.Locator{Dir: cfg.Dir()}.FilePath(uri)
	if !isFile {
		return "", nil
	}
	made, err := file.Create(path)
	if err != nil {
		return "", fmt.Errorf("making the root key: %w", err)
	}
	if !made {
		return "", nil
	}
	return path, nil
}

// TryRootKey makes sure that the keyring could be moved under uri. A file that does not
// exist passes, since it is then made.
func TryRootKey(ctx context.Context, cfg *config.Config, uri custody.URI) error {
	path, isFile := locate.Locator{Dir: cfg.Dir()}.FilePath(uri)
	if isFile {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return nil
		}
	}
	return rootAt(cfg, uri).Try(ctx)
}

// Resealed says what a change of root key made.
type Resealed struct {
	// RootKeyFile is empty if the root key was there already.
	RootKeyFile string
	// Behind names the running replicas whose configuration in force lacks the new key.
	Behind []string
}

// Reseal moves the keyring under another root, making that first if it is a
// file that does not exist. No blob changes.
func (m Manager) Reseal(ctx context.Context, to custody.URI) (resealed Resealed, err error) {
	cfg := m.Config()
	if err := locate.Check(to); err != nil {
		return Resealed{}, fmt.Errorf("the new root key: %w", err)
	}
	if m.Gate.DryRun {
		err = TryRootKey(ctx, cfg, to)
	} else {
		// Afterwards the keyring no longer shows that it comes from format 1.
		err = m.Blocks.LeaveFormat1(ctx)
	}
	if err != nil {
		return Resealed{}, err
	}
	reseal := state.Act{Record: audit.Record{Operation: protocol.KeysReseal, Detail: "under " + string(to)}}
	_, err = m.Keys.Reseal(ctx, reseal, rootAt(cfg, to), func() (err error) {
		resealed.RootKeyFile, err = MakeRootKey(cfg, to)
		return err
	})
	if err != nil {
		return resealed, err
	}
	// The list only advises, so its failure is not the reseal's.
	resealed.Behind, _ = replicas.In(m.Store).Names(ctx, func(r replicas.Replica) bool {
		return !r.IsOlder() && !slices.Contains(r.RootKeys, config.DigestOfRootKey(to))
	})
	return resealed, nil
}
