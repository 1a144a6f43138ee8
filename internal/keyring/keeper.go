package keyring

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kacls/internal/custody"
	"kacls/internal/envelope"
	"kacls/internal/store"
)

// Document is the keyring's name in the store.
const Document store.Name = "keyring"

var (
	// ErrExists means that the store holds a keyring already.
	ErrExists = errors.New("a keyring exists already")
	// ErrDisabled means that a blob's key version is disabled.
	ErrDisabled = errors.New("disabled")
	// ErrDestroyed means that a blob's key version is destroyed.
	ErrDestroyed = errors.New("destroyed")
)

// Keeper holds an open keyring. It implements [envelope.Keys].
type Keeper struct {
	ring *Ring
}

// Create stores a new keyring with one version. It never replaces one.
func Create(ctx context.Context, documents store.Documents, root custody.Key, now time.Time) (*Keeper, error) {
	ring, err := newRing(now.UTC().Truncate(time.Second))
	if err != nil {
		return nil, err
	}
	err = documents.Update(ctx, Document, func(old []byte) ([]byte, error) {
		if old != nil {
			return nil, ErrExists
		}
		return sealRing(ctx, root, ring)
	})
	if err != nil {
		return nil, err
	}
	return &Keeper{ring: ring}, nil
}

// Open reads the stored keyring.
func Open(ctx context.Context, documents store.Documents, root custody.Key) (*Keeper, error) {
	stored, err := documents.Get(ctx, Document)
	if err != nil {
		return nil, err
	}
	ring, err := openRing(ctx, root, stored)
	if err != nil {
		return nil, err
	}
	return &Keeper{ring: ring}, nil
}

// Ring returns the current revision.
func (k *Keeper) Ring() *Ring { return k.ring }

// Primary implements [envelope.Keys].
func (k *Keeper) Primary(context.Context) (envelope.Key, error) {
	return usable(k.Ring().Primary())
}

// Version implements [envelope.Keys].
func (k *Keeper) Version(_ context.Context, id envelope.VersionID) (envelope.Key, error) {
	v, ok := k.Ring().Version(id)
	if !ok {
		return envelope.Key{}, envelope.ErrInvalid
	}
	return usable(v)
}

func usable(v Version) (envelope.Key, error) {
	switch {
	case v.State == Disabled:
		return envelope.Key{}, fmt.Errorf("key version %d is %w", v.ID, ErrDisabled)
	case v.State == Destroyed:
		return envelope.Key{}, fmt.Errorf("key version %d is %w", v.ID, ErrDestroyed)
	case v.Resident != "":
		return envelope.Key{}, fmt.Errorf("key version %d lives in a custodian that this release cannot reach", v.ID)
	}
	return envelope.Key{ID: v.ID, Material: v.Key}, nil
}
