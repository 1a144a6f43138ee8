package state

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/base/textfile"
	"kacls/internal/state/store"
)

// The formats of the documents whose entries merge.
const (
	firstFormat  = 1
	sealedFormat = 2
)

// notePatience is how long a write waits for the keyring's lock in order to note there
// that its document exists. A block must not wait for a key command, and a running
// service makes up for the note.
const notePatience = time.Second

// Keyring is what seals a tenant's other documents, and so binds them to it.
type Keyring interface {
	store.Keyring
	// FromFormat1 reports whether the keyring may be older than sealed documents.
	FromFormat1() bool
	// HasSealed reports whether NoteSealed was ever called for name, by any process.
	HasSealed(name store.Name) bool
	NoteSealed(ctx context.Context, name store.Name) error
	// Generation changes whenever a document key is added or retired.
	Generation() int
	// Load is [Document.Load] of the keyring.
	Load(ctx context.Context) (Divergence, error)
	// MirrorShut is [Document.MirrorShut] of the keyring.
	MirrorShut() error
}

// UseKeyring says what seals the documents.
func (g *Gate) UseKeyring(keys Keyring) { g.keys = keys }

// MayBeUnsealed reports whether a document may still be as format 1 left it.
func (g *Gate) MayBeUnsealed(name store.Name) bool {
	return g.keys.FromFormat1() && !g.keys.HasSealed(name)
}

// SealedIn returns a place for secret documents that may go back.
func (g *Gate) SealedIn(place store.Documents) store.Sealed {
	return store.Sealed{Documents: place, Keys: g.keys}
}

// Entries is the contents of a sealed document. Its zero value is the empty document.
type Entries[T any] interface {
	// Merge is as in [Codec]. Its result must marshal the same whatever the order.
	Merge(other T) T
}

// SealedRules describe a document for [NewSealed].
type SealedRules[T any] struct {
	Rules[T]
	// Upgrade completes or refuses a value of format 1. It is nil if there was none.
	Upgrade func(*T) error
	// WasUnsealed means that format 1 had no seal. Such a copy counts only beside a keyring
	// that comes from format 1, and only until that notes that there is a sealed one,
	// which must exist from then on.
	WasUnsealed bool
	// IfLost decides about a document of which no copy is usable, and returns nil to
	// begin an empty one. By default, only a missing document is begun.
	IfLost func(ctx context.Context, cause error) error
}

// BeginAnew is an IfLost for a document whose loss must stop nothing.
func BeginAnew(context.Context, error) error { return nil }

// NewSealed returns a document that the keyring seals.
func NewSealed[T Entries[T]](gate *Gate, rules SealedRules[T]) *Document[T] {
	codec := sealedCodec[T]{rules, gate}
	d := &Document[T]{gate: gate, rules: rules.Rules, codec: codec, sealedByKeyring: true}
	if rules.WasUnsealed {
		d.whenStored = codec.noteSealed
	}
	if !rules.Unmirrored {
		gate.register(d)
	}
	return d
}

type sealedCodec[T Entries[T]] struct {
	SealedRules[T]
	gate *Gate
}

func (c sealedCodec[T]) Decode(ctx context.Context, stored []byte, _ *T) (none T, outdated bool, _ error) {
	plain, unsealed, err := c.unseal(ctx, stored)
	if err != nil {
		return none, false, err
	}
	var form store.Form[T]
	err = json.Unmarshal(plain, &form)
	if form.Format > sealedFormat {
		return none, false, store.ErrNewer(c.Name, form.Format, sealedFormat)
	}
	if err != nil || !c.upgrade(&form) {
		return none, false, store.ErrDamagedDocument(c.Name)
	}
	return form.Value.Merge(none), unsealed || form.Format == firstFormat, nil
}

func (c sealedCodec[T]) unseal(ctx context.Context, stored []byte) (plain []byte, unsealed bool, err error) {
	envelope := store.ParseEnvelope(stored)
	if envelope.Format > sealedFormat {
		return nil, false, store.ErrNewer(c.Name, envelope.Format, sealedFormat)
	}
	if envelope.Format == firstFormat && c.WasUnsealed && c.gate.MayBeUnsealed(c.Name) {
		plain, err = textfile.Decode(stored)
		return plain, true, err
	}
	plain, err = c.gate.SealedIn(nil).Open(ctx, c.Name, envelope)
	return plain, false, err
}

// upgrade reports whether the value is one of today's format, or has been made one.
func (c sealedCodec[T]) upgrade(form *store.Form[T]) bool {
	if form.Format == sealedFormat {
		return true
	}
	if form.Format != firstFormat || c.Upgrade == nil {
		return false
	}
	return c.Upgrade(&form.Value) == nil
}

func (c sealedCodec[T]) Encode(value T) ([]byte, error) {
	plain, err := store.Form[T]{Format: sealedFormat, Value: value}.Marshal()
	if err != nil {
		return nil, err
	}
	return c.gate.SealedIn(nil).Seal(c.Name, sealedFormat, plain)
}

func (sealedCodec[T]) Merge(a, b T) (T, error) { return a.Merge(b), nil }

func (sealedCodec[T]) Digest(value T) (Digest, error) {
	plain, err := store.Form[T]{Format: sealedFormat, Value: value}.Marshal()
	return sha256.Sum256(plain), err
}

func (c sealedCodec[T]) Begin(ctx context.Context, cause error) (empty T, _ error) {
	if errors.Is(cause, store.ErrNotFound) && c.gate.keys.HasSealed(c.Name) {
		cause = fmt.Errorf("the stored document %q is lost or %w", c.Name, store.ErrDamaged)
	}
	if c.IfLost != nil {
		return empty, c.IfLost(ctx, cause)
	}
	if errors.Is(cause, store.ErrNotFound) {
		return empty, nil
	}
	return empty, cause
}

func (c sealedCodec[T]) noteSealed(ctx context.Context) {
	if c.gate.keys.HasSealed(c.Name) {
		return
	}
	ctx, cancel := context.WithTimeout(store.WithoutWaitNotice(ctx), notePatience)
	defer cancel()
	if err := c.gate.keys.NoteSealed(ctx, c.Name); err != nil {
		c.gate.Logger.Debug("the keyring does not note a sealed document yet", "document", c.Name, "error", err)
	}
}
