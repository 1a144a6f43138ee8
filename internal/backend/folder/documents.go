// Package folder keeps a deployment's state and audit log in a folder.
package folder

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"kacls/internal/base/durable"
	"kacls/internal/base/lock"
	"kacls/internal/state/store"
)

// turns queues this process's writers of each file, so that only one of them at a time
// waits for the file's lock.
var turns lock.Set[string]

// Documents implements [store.Documents] with one JSON file for each.
type Documents struct {
	Dir string
}

// Path returns the file that holds a document.
func (d Documents) Path(name store.Name) string {
	return filepath.Join(d.Dir, string(name)+".json")
}

// Names implements [store.Documents].
func (d Documents) Names(context.Context) ([]store.Name, error) {
	files, err := os.ReadDir(d.Dir)
	var names []store.Name
	for _, file := range files {
		if name, ok := strings.CutSuffix(file.Name(), ".json"); ok && !file.IsDir() {
			names = append(names, store.Name(name))
		}
	}
	return names, err
}

// Get implements [store.Documents].
func (d Documents) Get(_ context.Context, name store.Name) ([]byte, error) {
	data, err := os.ReadFile(d.Path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w", d.Path(name), store.ErrNotFound)
	} else if err != nil {
		return nil, err
	}
	return data, d.flushRename(name, data)
}

// WrittenAt returns when a document was last written.
func (d Documents) WrittenAt(_ context.Context, name store.Name) (time.Time, error) {
	info, err := os.Stat(d.Path(name))
	if err != nil {
		return time.Time{}, err
	}
	return info.ModTime(), nil
}

// flushed maps a document's path to the hash of a version that is known to be on the disk.
var flushed sync.Map

// flushRename flushes a version that its writer has renamed into place and may not have
// flushed yet. A reader could otherwise wrap under a key that a power cut takes.
func (d Documents) flushRename(name store.Name, data []byte) error {
	hash := sha256.Sum256(data)
	if known, _ := flushed.Load(d.Path(name)); known == hash {
		return nil
	}
	// A read-only copy has nothing to flush, and some refuse to try.
	if err := durable.SyncDir(d.Dir); err != nil && !errors.Is(err, syscall.EROFS) && !errors.Is(err, syscall.EINVAL) {
		return err
	}
	flushed.Store(d.Path(name), hash)
	return nil
}

// Update implements [store.Documents].
func (d Documents) Update(ctx context.Context, name store.Name, change func(old []byte) ([]byte, error)) error {
	release, err := turns.Lock(ctx, d.Path(name))
	if err != nil {
		return fmt.Errorf("waiting to change %s: %w", d.Path(name), err)
	}
	defer release()
	held := newFileLock(filepath.Join(d.Dir, "."+string(name)+".lock"))
	if err := store.WaitFor(ctx, name, held); err != nil {
		return fmt.Errorf("locking %s: %w", d.Path(name), err)
	}
	defer held.Close()
	if err := held.sign(); err != nil {
		return err
	}
	old, err := d.Get(ctx, name)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	changed, err := change(old)
	if err != nil {
		return err
	}
	return durable.Replace(d.Path(name), changed)
}
