package state

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"kacls/internal/state/store"
)

const (
	// retryAfter keeps bytes that do not decode from costing a call to the root key at every look.
	retryAfter = 2 * time.Second
	// redecodeAfter is when bytes that did decode are tried again, as their key may have been retired.
	redecodeAfter = time.Minute
)

// Digest tells two values of a document apart.
type Digest [sha256.Size]byte

// Codec is how one kind of document is stored, and how its copies combine.
type Codec[T any] interface {
	// Decode fails with [store.ErrDamaged] only if the bytes may be replaced. known is
	// another copy's value, or nil. outdated asks for the bytes to be written again.
	Decode(ctx context.Context, stored []byte, known *T) (value T, outdated bool, err error)
	Encode(value T) ([]byte, error)
	// Merge returns all that a and b know, in memory that neither shares. Neither
	// order nor repetition may change the result.
	Merge(a, b T) (T, error)
	Digest(value T) (Digest, error)
	// Begin is for a document of which no copy is usable. It returns the value to
	// start from, or why there can be none.
	Begin(ctx context.Context, cause error) (T, error)
}

// Rules say what the gate must know of one kind of document.
type Rules[T any] struct {
	Name store.Name
	// Compare returns what has changed. It is nil for a document that holds no decisions.
	Compare func(before, after *T) Difference
	// Adopt adds to ours what we take from another deployment's copy. It may be nil.
	Adopt func(ours, theirs *T)
	// Harmless is for a document that any deployment with our keys may add to, and that
	// may go back without an alarm.
	Harmless bool
	// Unmirrored is for a document that has no copy in the mirror.
	Unmirrored bool
}

// Document is state that cannot go back. Disks get restored and standbys get promoted,
// so no copy is taken for the truth: a process merges the copies that it meets into
// what it knows, and repairs any that knows less. It is safe for concurrent use.
type Document[T any] struct {
	gate  *Gate
	rules Rules[T]
	codec Codec[T]
	// sealedByKeyring is set for every document but the keyring.
	sealedByKeyring bool
	// whenStored is called after the store is seen to hold the document. It may be nil.
	whenStored func(context.Context)

	learning sync.Mutex
	known    atomic.Pointer[knowledge[T]]

	lastStored   atomic.Pointer[copyOf[T]]
	lastMirrored atomic.Pointer[copyOf[T]]
	mirrorErr    atomic.Pointer[error]
}

// NewDocument reads nothing yet.
func NewDocument[T any](gate *Gate, rules Rules[T], codec Codec[T]) *Document[T] {
	d := &Document[T]{gate: gate, rules: rules, codec: codec}
	if !rules.Unmirrored {
		gate.register(d)
	}
	return d
}

// Value returns what is known, which nobody may change. It is nil until a copy has been read.
func (d *Document[T]) Value() *T {
	known := d.known.Load()
	if known == nil {
		return nil
	}
	return &known.value
}

// knowledge is the merge of the copies that this process has met.
type knowledge[T any] struct {
	value  T
	digest Digest
	// blank is set while the document has never been written.
	blank bool
}

// copyOf is what one place held at one look.
type copyOf[T any] struct {
	bytes   []byte
	decoded time.Time
	// generation is that of the document keys when the bytes were decoded.
	generation int
	// err is why there is no value.
	err      error
	value    T
	digest   Digest
	outdated bool
}

func (c *copyOf[T]) usable() bool { return c != nil && c.err == nil }

// lost reports whether the copy may be replaced.
func (c *copyOf[T]) lost() bool {
	return errors.Is(c.err, store.ErrNotFound) || errors.Is(c.err, store.ErrDamaged)
}

// isDecodingOf reports whether decoding stored now would only repeat c.
func (c *copyOf[T]) isDecodingOf(stored []byte) bool {
	if c == nil || c.bytes == nil || !bytes.Equal(c.bytes, stored) {
		return false
	}
	if c.err != nil {
		return time.Since(c.decoded) < retryAfter
	}
	return time.Since(c.decoded) < redecodeAfter
}

// Divergence is what is wrong with a copy. It is empty if nothing is.
type Divergence string

// The divergences.
const (
	Missing Divergence = "missing"
	Damaged Divergence = "damaged"
	Older   Divergence = "older"
)

// divergence takes a copy that known has merged.
func (c *copyOf[T]) divergence(known *knowledge[T]) Divergence {
	switch {
	case known.blank:
		return ""
	case errors.Is(c.err, store.ErrNotFound):
		return Missing
	case c.err != nil:
		return Damaged
	case c.digest != known.digest:
		return Older
	}
	return ""
}

func (d *Document[T]) read(ctx context.Context, place store.Documents, last *atomic.Pointer[copyOf[T]], known *T) *copyOf[T] {
	stored, err := place.Get(ctx, d.rules.Name)
	if err != nil {
		failed := &copyOf[T]{err: err}
		last.Store(failed)
		return failed
	}
	return d.decode(ctx, stored, last, known)
}

func (d *Document[T]) decode(ctx context.Context, stored []byte, last *atomic.Pointer[copyOf[T]], known *T) *copyOf[T] {
	if stored == nil {
		return &copyOf[T]{err: store.ErrNotFound}
	}
	c := last.Load()
	generation := d.keyGeneration()
	if c.isDecodingOf(stored) && c.generation == generation {
		return c
	}
	c = &copyOf[T]{bytes: stored, generation: generation}
	c.value, c.outdated, c.err = d.codec.Decode(ctx, stored, known)
	if c.err == nil {
		c.digest, c.err = d.codec.Digest(c.value)
	}
	c.decoded = time.Now()
	last.Store(c)
	return c
}

func (d *Document[T]) keyGeneration() int {
	if !d.sealedByKeyring {
		return 0
	}
	return d.gate.keys.Generation()
}

// merge returns the two values as one.
func (d *Document[T]) merge(a, b T) (*knowledge[T], error) {
	merged, err := d.codec.Merge(a, b)
	if err != nil {
		return nil, err
	}
	digest, err := d.codec.Digest(merged)
	return &knowledge[T]{value: merged, digest: digest}, err
}

// learn merges a usable copy into what is known.
func (d *Document[T]) learn(c *copyOf[T]) error {
	d.learning.Lock()
	defer d.learning.Unlock()
	known := d.known.Load()
	if known == nil || known.blank {
		d.known.Store(&knowledge[T]{value: c.value, digest: c.digest})
		return nil
	}
	if known.digest == c.digest {
		return nil
	}
	merged, err := d.merge(known.value, c.value)
	if err != nil {
		return err
	}
	d.known.Store(merged)
	return nil
}

// addsTo reports whether a usable copy knows something that a value does not.
func (d *Document[T]) addsTo(c *copyOf[T], value T, digest Digest) (bool, error) {
	if c.digest == digest {
		return false, nil
	}
	merged, err := d.merge(value, c.value)
	if err != nil {
		return false, err
	}
	return merged.digest != digest, nil
}

// takeUp learns from the store's copy. It fails if that copy must not be replaced, or
// if it is lost and nothing is known that could stand in for it.
func (d *Document[T]) takeUp(ctx context.Context, stored *copyOf[T]) error {
	if stored.usable() {
		return d.learn(stored)
	}
	if !stored.lost() {
		return stored.err
	}
	known := d.known.Load()
	if known != nil && !known.blank {
		return nil
	}
	value, err := d.codec.Begin(ctx, stored.err)
	if err != nil {
		return err
	}
	begun, err := d.merge(value, value)
	if err != nil {
		return err
	}
	begun.blank = errors.Is(stored.err, store.ErrNotFound)
	d.known.CompareAndSwap(known, begun)
	return nil
}

func (d *Document[T]) compare(before, after *T) Difference {
	if d.rules.Compare == nil {
		return nil
	}
	return d.rules.Compare(before, after).WideningFirst()
}
