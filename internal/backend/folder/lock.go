package folder

import (
	"context"
	"os"
	"strings"

	"github.com/gofrs/flock"

	"kacls/internal/base/account"
	"kacls/internal/base/durable"
	"kacls/internal/base/terminal"
)

// fileLock implements [store.Lock]. The system drops it when its holder dies, so a crash
// leaves none behind.
type fileLock struct{ file *flock.Flock }

func newFileLock(path string) fileLock { return fileLock{flock.New(path, flock.SetPermissions(0o600))} }

func (l fileLock) Try(context.Context) (bool, error) { return l.file.TryLock() }

// holderPath is a file of its own: on some systems, to close the locked file through any
// handle drops the lock.
func (l fileLock) holderPath() string { return l.file.Path() + "-holder" }

// sign says who has taken the lock.
func (l fileLock) sign() error {
	if err := durable.AdoptOwner(l.file.Path()); err != nil {
		return err
	}
	// The name only helps a person, so a full disk stops nothing here.
	if err := os.WriteFile(l.holderPath(), []byte(account.Process()), 0o600); err == nil {
		_ = durable.AdoptOwner(l.holderPath())
	}
	return nil
}

func (l fileLock) Holder(context.Context) string {
	holder, _ := os.ReadFile(l.holderPath()) // An older release writes none.
	return terminal.Text(strings.TrimSpace(string(holder)))
}

func (l fileLock) Close() error {
	_ = os.Remove(l.holderPath())
	return l.file.Close()
}
