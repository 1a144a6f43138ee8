package keyring

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
)

const (
	// rootDeadline is how long the root key gets for one call. A look at the store has
	// room for it.
	rootDeadline = 20 * time.Second
	// rootLabel is the same in every format, so that an upgrade needs no root key.
	rootLabel = "kacls keyring 1"
)

// Root connects to a root key. A keeper asks for it only while it opens or
// seals something, and closes it after.
type Root func(context.Context) (custody.Key, error)

// Roots returns those that may open the keyring now, at least one. They change while it
// moves from one root to another.
type Roots func() []Root

// seal is the key of the keyring's contents, and what the root made of that.
type seal struct {
	key    secret.Bytes
	sealed []byte
}

// SealedKey returns the root's ciphertext, as the stored keyring shows it.
func (r *Ring) SealedKey() []byte { return r.seal.sealed }

// open also returns the root that opened the key.
func (roots Roots) open(ctx context.Context, sealed []byte, label string) (_ secret.Bytes, _ Root, err error) {
	for _, root := range roots() {
		key, failure := root.open(ctx, sealed, label)
		if failure == nil {
			return key, root, nil
		}
		// If one root refuses and another fails, the failure is the likelier cause.
		if err == nil || errors.Is(err, ErrWrongRoot) {
			err = failure
		}
	}
	return secret.Bytes{}, nil, err
}

func (r Root) connect(ctx context.Context) (custody.Key, error) {
	ctx, cancel := context.WithTimeout(ctx, rootDeadline)
	defer cancel()
	return r(ctx)
}

func (r Root) open(ctx context.Context, sealed []byte, label string) (secret.Bytes, error) {
	root, err := r.connect(ctx)
	if err != nil {
		return secret.Bytes{}, err
	}
	defer root.Close()
	return openWith(ctx, root, sealed, label)
}

func openWith(ctx context.Context, root custody.Key, sealed []byte, label string) (secret.Bytes, error) {
	ctx, cancel := context.WithTimeout(ctx, rootDeadline)
	defer cancel()
	key, err := root.Open(ctx, sealed, []byte(label))
	if errors.Is(err, custody.ErrRejected) {
		return key, ErrWrongRoot
	}
	if err != nil {
		return key, fmt.Errorf("opening with the root key: %w", err)
	}
	return key, nil
}

func (r Root) seal(ctx context.Context, key secret.Bytes, label string) ([]byte, error) {
	root, err := r.connect(ctx)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	sealing, cancel := context.WithTimeout(ctx, rootDeadline)
	defer cancel()
	sealed, err := root.Seal(sealing, key, []byte(label))
	if err != nil {
		return nil, fmt.Errorf("encrypting with the root key: %w", err)
	}
	// A custodian may allow encryption and deny decryption. Find that out before this
	// copy replaces one that opens.
	opened, err := openWith(ctx, root, sealed, label)
	if err == nil && !opened.Equal(key) {
		err = ErrWrongRoot
	}
	if err != nil {
		return nil, fmt.Errorf("trying the new keyring before storing it: %w", err)
	}
	return sealed, nil
}

// Try makes sure that the root key opens what it seals.
func (r Root) Try(ctx context.Context) error {
	_, err := r.seal(ctx, secret.Random(secret.KeySize), rootLabel)
	return err
}

// sealAnew gives the contents a key that only root opens.
func (r *Ring) sealAnew(ctx context.Context, root Root) error {
	key := secret.Random(secret.KeySize)
	sealed, err := root.seal(ctx, key, rootLabel)
	r.seal = &seal{key, sealed}
	return err
}

// noteNewRoot has this copy's seal outweigh every older one's.
func (r *Ring) noteNewRoot() {
	// By the clock too: a backup may not know of the last move.
	r.RootSince = max(r.RootSince+1, time.Now().UnixMilli())
}

// spareLabel binds a spare key to its keyring, since tenants may share a root key, and to
// its audit key, which says whether it is retired.
func (r *Ring) spareLabel(auditKey []byte) string {
	return fmt.Sprintf("kacls document key %s %x", r.ID, auditKey)
}
