package keyring

import (
	"context"
	"errors"
	"time"

	"kacls/internal/custody"
	"kacls/internal/store"
)

// rootDeadline keeps a custodian that hangs from hanging a command.
const rootDeadline = 20 * time.Second

// Root connects to a root key. A keeper asks for it only while it opens or
// seals a revision, and closes it after.
type Root func(context.Context) (custody.Key, error)

// Home is where a keyring lives.
type Home struct {
	Documents store.Documents
	Root      Root
	// Fallbacks lists the roots to try when Root fails, as it does while a
	// keyring moves from one root to another. It may be nil.
	Fallbacks func() []Root
	// Residents connects to the keys that stay in their custodian.
	Residents custody.Opener
}

// open also returns the root that opened the keyring.
func (h Home) open(ctx context.Context, stored []byte) (*Ring, Root, error) {
	ring, err := h.Root.open(ctx, stored)
	if err == nil || h.Fallbacks == nil {
		return ring, h.Root, err
	}
	for _, root := range h.Fallbacks() {
		ring, failure := root.open(ctx, stored)
		if failure == nil {
			return ring, root, nil
		}
		if errors.Is(err, ErrWrongRoot) {
			// An outage of the other root is the likelier cause.
			err = failure
		}
	}
	return nil, nil, err
}

func (r Root) seal(ctx context.Context, ring *Ring) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, rootDeadline)
	defer cancel()
	root, err := r(ctx)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return sealRing(ctx, root, ring)
}

func (r Root) open(ctx context.Context, stored []byte) (*Ring, error) {
	ctx, cancel := context.WithTimeout(ctx, rootDeadline)
	defer cancel()
	root, err := r(ctx)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return openRing(ctx, root, stored)
}
