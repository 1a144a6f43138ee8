// Package statetest gives the documents of a test a gate without a whole keyring.
package statetest

import (
	"context"
	"log/slog"
	"slices"
	"sync"

	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

// Home is what the processes of one deployment share.
type Home struct {
	Store store.Documents
	// Mirror may be nil.
	Mirror state.Mirror
	Keys   *Keyring

	mu      sync.Mutex
	records []audit.Record
	refuse  func(audit.Record) error
}

// NewHome returns a home in documents, with a key of its own.
func NewHome(documents store.Documents) *Home {
	return &Home{Store: documents, Keys: &Keyring{key: secret.Random(secret.KeySize)}}
}

// Gate returns that of a new process.
func (h *Home) Gate() *state.Gate {
	gate := state.NewGate(state.Parts{
		Store:  h.Store,
		Mirror: func() state.Mirror { return h.Mirror },
		Append: h.append,
		Logger: slog.New(slog.DiscardHandler),
	})
	gate.UseKeyring(h.Keys)
	return gate
}

func (h *Home) append(r audit.Record) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.refuse != nil {
		if err := h.refuse(r); err != nil {
			return err
		}
	}
	h.records = append(h.records, r)
	return nil
}

// RefuseRecords has the log fail for the records for which refuse does. It may be nil.
func (h *Home) RefuseRecords(refuse func(audit.Record) error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.refuse = refuse
}

// Records returns what the log has taken.
func (h *Home) Records() []audit.Record {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.records)
}

// Keyring implements [state.Keyring] with one key.
type Keyring struct {
	// Upgraded has it pass for one that comes from format 1.
	Upgraded bool

	key    secret.Bytes
	sealed sync.Map
}

// DocumentKeys implements [state.Keyring].
func (k *Keyring) DocumentKeys() ([]store.DocumentKey, error) {
	return []store.DocumentKey{{Key: k.key}}, nil
}

// LoadStore implements [state.Keyring].
func (*Keyring) LoadStore(context.Context) error { return nil }

// Load implements [state.Keyring].
func (*Keyring) Load(context.Context) (state.Divergence, error) { return "", nil }

// Generation implements [state.Keyring].
func (*Keyring) Generation() int { return 0 }

// OpenSpare implements [state.Keyring].
func (*Keyring) OpenSpare(context.Context, store.SpareKey) (secret.Bytes, error) {
	return secret.Bytes{}, store.ErrDamaged
}

// FromFormat1 implements [state.Keyring].
func (k *Keyring) FromFormat1() bool { return k.Upgraded }

// HasSealed implements [state.Keyring].
func (k *Keyring) HasSealed(name store.Name) bool {
	_, noted := k.sealed.Load(name)
	return noted
}

// NoteSealed implements [state.Keyring].
func (k *Keyring) NoteSealed(_ context.Context, name store.Name) error {
	k.sealed.Store(name, true)
	return nil
}

// MirrorShut implements [state.Keyring].
func (*Keyring) MirrorShut() error { return nil }
