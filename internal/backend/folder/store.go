package folder

import (
	"path/filepath"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/state/store"
)

// Store implements [store.Store] in one folder.
type Store struct {
	Documents
	AuditFolder
}

// New returns the store in folder, without touching it.
func New(folder string) Store {
	return Store{Documents{Dir: folder}, AuditFolder{Dir: filepath.Join(folder, "audit")}}
}

// Where implements [store.Store].
func (s Store) Where(name store.Name) string { return s.Path(name) }

// NewSink implements [store.Store].
func (s Store) NewSink() audit.Sink {
	return &AuditWriter{AuditFolder: s.AuditFolder, FileSize: DefaultFileSize, Now: time.Now}
}

// Close implements [store.Store].
func (Store) Close() error { return nil }
