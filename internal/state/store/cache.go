package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/base/textfile"
)

const cacheFormat = 1

// Form is how every document but the keyring is written.
type Form[T any] struct {
	Format int `json:"format"`
	Value  T   `json:"value"`
}

// Marshal gives the same bytes for the same value.
func (f Form[T]) Marshal() ([]byte, error) {
	return json.Marshal(f, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
}

// Cache is a document that holds a T, which is a struct, and decides nobody's access.
// An older copy can take its place.
type Cache[T any] struct {
	Documents Documents
	Name      Name
	// Rebuilt is set if its owner can work it out again. A damaged one then reads as empty.
	Rebuilt bool
}

// Get returns the zero T if the document has never been written.
func (c Cache[T]) Get(ctx context.Context) (none T, _ error) {
	raw, err := c.Documents.Get(ctx, c.Name)
	if errors.Is(err, ErrNotFound) {
		return none, nil
	}
	if err != nil {
		return none, err
	}
	return c.decode(raw)
}

// decode reads the document's bytes, which are nil if it was never written.
func (c Cache[T]) decode(raw []byte) (none T, _ error) {
	if raw == nil {
		return none, nil
	}
	var form Form[T]
	text, err := textfile.Decode(raw)
	if err == nil {
		err = json.Unmarshal(text, &form)
	}
	switch {
	case form.Format > cacheFormat:
		return none, ErrNewer(c.Name, form.Format, cacheFormat)
	case err == nil && form.Format == cacheFormat:
		return form.Value, nil
	case c.Rebuilt:
		return none, nil
	}
	return none, ErrDamagedDocument(c.Name)
}

// Update is [Documents.Update] for the value inside.
func (c Cache[T]) Update(ctx context.Context, change func(*T) error) error {
	return c.Documents.Update(ctx, c.Name, func(old []byte) ([]byte, error) {
		value, err := c.decode(old)
		if err != nil {
			return nil, err
		}
		if err := change(&value); err != nil {
			return nil, err
		}
		text, err := Form[T]{cacheFormat, value}.Marshal()
		return append(text, '\n'), err
	})
}

// ErrNewer is for a document that a later release has written.
func ErrNewer(name Name, found, known int) error {
	return fmt.Errorf("the stored document %q has format %d and this release reads %d; run a newer release", name, found, known)
}

// ErrDamagedDocument is [ErrDamaged] with the document's name.
func ErrDamagedDocument(name Name) error {
	return fmt.Errorf("the stored document %q is %w; put back a good copy", name, ErrDamaged)
}
