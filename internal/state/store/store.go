// Package store is the interface to where a deployment's state persists.
package store

import (
	"context"
	"errors"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// Name identifies a document.
type Name string

var (
	// ErrNotFound means that no such document has been written.
	ErrNotFound = errors.New("not found")
	// ErrDamaged means that a document cannot be read as what it should be.
	ErrDamaged = errors.New("damaged")
)

// Store is all that a deployment keeps.
type Store interface {
	Documents
	auditlog.Archive
	// NewSink returns a place for one more writer of the log.
	NewSink() audit.Sink
	// Where tells a person where a document is. It shows no password.
	Where(name Name) string
	Close() error
}

// Documents holds small documents that change rarely, such as the keyring. It
// is safe for concurrent use by several processes.
type Documents interface {
	// Get returns the latest version of a document, or [ErrNotFound].
	Get(ctx context.Context, name Name) ([]byte, error)
	// Names lists the documents.
	Names(ctx context.Context) ([]Name, error)
	// Update replaces a document with what change makes of it; old is nil if
	// there is none. No other Update of that document runs in between, a crash
	// leaves the old version or the new, and nil is returned only once the new
	// one is durable. If change fails, nothing is written. It waits for another
	// process as [WaitFor] says.
	Update(ctx context.Context, name Name, change func(old []byte) ([]byte, error)) error
}
