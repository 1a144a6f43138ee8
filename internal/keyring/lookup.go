package keyring

import (
	"context"
	"errors"
	"fmt"

	"kacls/internal/envelope"
)

var (
	// ErrDisabled means that a blob's key version is disabled.
	ErrDisabled = errors.New("disabled")
	// ErrDestroyed means that a blob's key version is destroyed.
	ErrDestroyed = errors.New("destroyed")
)

// Primary implements [envelope.Keys].
func (k *Keeper) Primary(context.Context) (envelope.Key, error) {
	return usable(k.Ring().Primary())
}

// Version implements [envelope.Keys].
func (k *Keeper) Version(ctx context.Context, id envelope.VersionID) (envelope.Key, error) {
	v, ok := k.Ring().Version(id)
	if !ok {
		// Another process may have wrapped under a version that is new to this
		// one. Without a look at the store, we cannot call the blob bad.
		if err := k.Refresh(ctx); err != nil {
			return envelope.Key{}, fmt.Errorf("looking for key version %d: %w", id, err)
		}
		if v, ok = k.Ring().Version(id); !ok {
			return envelope.Key{}, envelope.ErrInvalid
		}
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
