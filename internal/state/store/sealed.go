package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"

	"kacls/internal/base/secret"
	"kacls/internal/base/textfile"
)

// DocumentKey seals documents.
type DocumentKey struct {
	Key secret.Bytes
	// Spare goes into each document that the key seals. It is nil if every copy of the
	// keyring has the key.
	Spare *SpareKey
}

// SpareKey is a document key under the root key. With it, a document still opens after
// the keyring has gone back to before that key was made.
type SpareKey struct {
	ID     []byte `json:"id"`
	Sealed []byte `json:"sealed"`
}

// Keyring has the keys of a tenant's documents.
type Keyring interface {
	// DocumentKeys open a document. The first seals it.
	DocumentKeys() ([]DocumentKey, error)
	// LoadStore looks for newer keys.
	LoadStore(ctx context.Context) error
	// OpenSpare fails with [ErrDamaged] for a key that is retired or is not this keyring's.
	OpenSpare(ctx context.Context, spare SpareKey) (secret.Bytes, error)
}

// Sealed is [Documents] that whoever can reach the store can neither read nor make up.
// They can still put back an older version.
type Sealed struct {
	Documents Documents
	Keys      Keyring
}

// Envelope is a sealed document as it is stored.
type Envelope struct {
	// Format is outside the seal too, so that a release that knew the document
	// unsealed asks for a newer release and does not take it for damaged.
	Format int       `json:"format,omitzero"`
	Sealed []byte    `json:"sealed"`
	Spare  *SpareKey `json:"spare_key,omitzero"`
}

// ParseEnvelope returns the zero value for what is not even JSON.
func ParseEnvelope(raw []byte) Envelope {
	text, err := textfile.Decode(raw)
	if err != nil {
		return Envelope{}
	}
	var envelope Envelope
	if err := json.Unmarshal(text, &envelope); err != nil {
		return Envelope{}
	}
	return envelope
}

// Get implements [Documents].
func (s Sealed) Get(ctx context.Context, name Name) ([]byte, error) {
	raw, err := s.Documents.Get(ctx, name)
	if err != nil {
		return nil, err
	}
	return s.Open(ctx, name, ParseEnvelope(raw))
}

// Open returns the contents of the document that has a name.
func (s Sealed) Open(ctx context.Context, name Name, envelope Envelope) ([]byte, error) {
	if envelope.Sealed == nil {
		return nil, errNoKey(name)
	}
	plain, err := s.openWithKeyring(name, envelope)
	if !errors.Is(err, ErrDamaged) {
		return plain, err
	}

	// Its writer may have a key that is new to this process.
	if err := s.Keys.LoadStore(ctx); err != nil {
		// Not wrapped: the keyring's damage is not this document's.
		return nil, fmt.Errorf("looking for the key of the stored document %q: %s", name, err.Error())
	}
	plain, err = s.openWithKeyring(name, envelope)
	if !errors.Is(err, ErrDamaged) || envelope.Spare == nil {
		return plain, err
	}

	key, err := s.Keys.OpenSpare(ctx, *envelope.Spare)
	if errors.Is(err, ErrDamaged) {
		return nil, errNoKey(name)
	}
	if err != nil {
		return nil, fmt.Errorf("opening the key of the stored document %q: %w", name, err)
	}
	return openWith(name, envelope, DocumentKey{Key: key})
}

func (s Sealed) openWithKeyring(name Name, envelope Envelope) ([]byte, error) {
	keys, err := s.Keys.DocumentKeys()
	if err != nil {
		return nil, err
	}
	return openWith(name, envelope, keys...)
}

func openWith(name Name, envelope Envelope, keys ...DocumentKey) ([]byte, error) {
	for _, key := range keys {
		plain, err := secret.Open(key.Key, envelope.Sealed, []byte(name))
		if !errors.Is(err, secret.ErrOpen) {
			return plain, err
		}
	}
	return nil, errNoKey(name)
}

func errNoKey(name Name) error {
	return fmt.Errorf("the stored document %q is %w or from another keyring; put back a good copy, or delete it to start afresh", name, ErrDamaged)
}

// Seal reverses [Sealed.Open].
func (s Sealed) Seal(name Name, format int, plain []byte) ([]byte, error) {
	keys, err := s.Keys.DocumentKeys()
	if err != nil {
		return nil, err
	}
	sealed, err := secret.Seal(keys[0].Key, plain, []byte(name))
	if err != nil {
		return nil, err
	}
	return json.Marshal(Envelope{Format: format, Sealed: sealed, Spare: keys[0].Spare})
}

// Update implements [Documents].
func (s Sealed) Update(ctx context.Context, name Name, change func(old []byte) ([]byte, error)) error {
	return s.Documents.Update(ctx, name, func(old []byte) (plain []byte, err error) {
		envelope := ParseEnvelope(old)
		if old != nil {
			plain, err = s.Open(ctx, name, envelope)
			if err != nil {
				return nil, err
			}
		}
		plain, err = change(plain)
		if err != nil {
			return nil, err
		}
		return s.Seal(name, envelope.Format, plain)
	})
}

// Names implements [Documents].
func (s Sealed) Names(ctx context.Context) ([]Name, error) { return s.Documents.Names(ctx) }

// Reseal moves every document that opens under the first key. Their contents stay.
func (s Sealed) Reseal(ctx context.Context) error {
	names, err := s.Documents.Names(ctx)
	for _, name := range names {
		failure := s.Update(ctx, name, func(old []byte) ([]byte, error) {
			if old == nil {
				return nil, ErrDamaged
			}
			return old, nil
		})
		// Many are not sealed at all.
		if !errors.Is(failure, ErrDamaged) {
			err = errors.Join(err, failure)
		}
	}
	return err
}
