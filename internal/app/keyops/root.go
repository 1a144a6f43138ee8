package keyops

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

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

// MissingRootKeyFile returns the path of the file that uri names, if that does not exist.
func MissingRootKeyFile(cfg *config.Config, uri custody.URI) string {
	path, isFile := locate.Locator{Dir: cfg.Dir()}.FilePath(uri)
	if !isFile {
		return ""
	}
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return ""
	}
	return path
}

// TryRootKey makes sure that the keyring could be moved under uri. A file that does not
// exist passes, since it is then made.
func TryRootKey(ctx context.Context, cfg *config.Config, uri custody.URI) error {
	if MissingRootKeyFile(cfg, uri) != "" {
		return nil
	}
	return rootAt(cfg, uri).Try(ctx)
}

// Reseal moves the keyring under another root. If that is a file that does not exist, it
// makes the file and returns its path. No blob changes.
func (m Manager) Reseal(ctx context.Context, to custody.URI) (madeFile string, err error) {
	cfg := m.Config()
	if err := locate.Check(to); err != nil {
		return "", fmt.Errorf("the new root key: %w", err)
	}
	if m.Gate.DryRun {
		err = TryRootKey(ctx, cfg, to)
	} else {
		// Afterwards the keyring no longer shows that it comes from format 1.
		err = m.Blocks.LeaveFormat1(ctx)
	}
	if err != nil {
		return "", err
	}
	reseal := state.Act{Record: audit.Record{Operation: protocol.KeysReseal, Detail: "under " + string(to)}}
	if path := MissingRootKeyFile(cfg, to); path != "" {
		reseal.Remarks = map[string]string{"root key": "The file " + path + " does not exist, so it is created on this host alone"}
	}
	_, err = m.Keys.Reseal(ctx, reseal, rootAt(cfg, to), func() (err error) {
		madeFile, err = MakeRootKey(cfg, to)
		return err
	})
	return madeFile, err
}

// ReplicasWithoutRootKey names the running replicas that do not open the keyring under its
// present root key within a few seconds. Their configuration would not tell: the same URI may
// name a missing file on another host, or another key.
func (m Manager) ReplicasWithoutRootKey(ctx context.Context) ([]string, error) {
	since := m.Keys.Ring().RootSince
	return replicas.In(m.Store).Unconfirmed(ctx, func(r replicas.Replica) bool { return r.RootSince >= since })
}
