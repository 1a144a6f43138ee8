package backup

import (
	"context"
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/base/durable"
	"kacls/internal/base/weburl"
	"kacls/internal/state/store"
)

// mirrorDeadline keeps a backup folder that hangs from holding up the store.
const mirrorDeadline = 2 * time.Second

// ErrHangs means that the backup folder gives no answer.
var ErrHangs = fmt.Errorf("backup.dir gave no answer within %v", mirrorDeadline)

// overdue maps each mirror's folder to its count of calls that were given up on. It is
// global because a tenant that waits is opened again and again, and each call that
// hangs holds a thread.
var overdue sync.Map

// Mirror is the folder where the service keeps a second copy of its state, sealed as in
// the store. Unlike a backup, the service can open it. It implements [store.Documents],
// and never hangs.
type Mirror struct{ Folder folder.Documents }

// Mirror returns the mirror of the service at url, as tenants may share a backup
// folder. Its name sorts before any backup's.
func (s Settings) Mirror(url weburl.Base) Mirror {
	digest := sha256.Sum256([]byte(url.String()))
	return Mirror{folder.Documents{Dir: filepath.Join(s.Dir, fmt.Sprintf("kacls-mirror-%x", digest[:4]))}}
}

// Get implements [store.Documents].
func (m Mirror) Get(ctx context.Context, name store.Name) ([]byte, error) {
	return call(m, func() ([]byte, error) { return m.Folder.Get(ctx, name) })
}

// WrittenAt returns when a document was last written.
func (m Mirror) WrittenAt(ctx context.Context, name store.Name) (time.Time, error) {
	return call(m, func() (time.Time, error) { return m.Folder.WrittenAt(ctx, name) })
}

// Names implements [store.Documents].
func (m Mirror) Names(ctx context.Context) ([]store.Name, error) {
	return call(m, func() ([]store.Name, error) { return m.Folder.Names(ctx) })
}

// Update makes the folder, but not backup.dir: if the volume is gone, its mount point
// is no place for keys.
func (m Mirror) Update(ctx context.Context, name store.Name, change func(old []byte) ([]byte, error)) error {
	// A process that is suspended with the lock must not pass for a folder that hangs.
	ctx, cancel := context.WithTimeout(ctx, mirrorDeadline*3/4)
	defer cancel()
	_, err := call(m, func() (struct{}, error) {
		if err := durable.Mkdir(m.Folder.Dir); err != nil {
			return struct{}{}, err
		}
		return struct{}{}, m.Folder.Update(ctx, name, change)
	})
	return err
}

// Hangs reports whether a call has not returned in time, and still has not.
func (m Mirror) Hangs() bool { return m.overdueCalls().Load() > 0 }

func (m Mirror) overdueCalls() *atomic.Int32 {
	known, _ := overdue.LoadOrStore(m.Folder.Dir, new(atomic.Int32))
	count, _ := known.(*atomic.Int32)
	return count
}

func call[T any](m Mirror, do func() (T, error)) (none T, _ error) {
	if m.Hangs() {
		return none, ErrHangs
	}
	var value T
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		value, err = do()
	}()
	select {
	case <-done:
		return value, err
	case <-time.After(mirrorDeadline):
		m.overdueCalls().Add(1)
		go func() {
			<-done
			m.overdueCalls().Add(-1)
		}()
		return none, ErrHangs
	}
}
