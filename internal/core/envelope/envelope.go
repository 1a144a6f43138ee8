// Package envelope is the format of wrapped keys. docs/reference/formats.md gives it
// byte by byte.
//
// Google holds the only copy of each blob, for years, so whatever this package
// has once written it must always read.
package envelope

import (
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
)

const (
	headerSize = 1 + 1 + 4

	// MaxShare is the longest ciphertext of a 32-byte secret that a custodian
	// may return. It is what a blob of 1,024 bytes has left when every field of
	// a [DataKey] is at its limit.
	MaxShare = 1024 - headerSize - 1 - secret.Overhead - maxDataKeyPayload

	derivationLabel = "kacls wrapped key"
)

// purpose keeps a blob made for one method from opening in another. Its high
// byte is the format's number.
type purpose uint16

const (
	purposeDataKey    purpose = 1<<8 | 1
	purposePrivateKey purpose = 1<<8 | 2
	purposeClaims     purpose = 1<<8 | 3
	// A release that knows no labels must refuse such a key, and not ignore them.
	purposeLabelledKey purpose = 2<<8 | 1
)

// ErrInvalid is the one error for every blob that does not open, so that the
// reply teaches a forger nothing.
var ErrInvalid = errors.New("the wrapped key does not open")

// VersionID numbers a key version, from 1.
type VersionID uint32

// Key is one key version. Exactly one of Material and Resident is set.
type Key struct {
	ID VersionID
	// Material is a software key.
	Material secret.Bytes
	// Resident is a key that stays inside its custodian.
	Resident custody.Key
	// Twins are further keys with the same id, tried in turn on opening.
	Twins []Key
	// Keyring is the id of the keyring that has it, or empty.
	Keyring string
	// Otherwise, if set, is the error for a blob that none of the keys opens. The version
	// then has a further key that is out of use.
	Otherwise error
}

// Keys finds key versions.
type Keys interface {
	// Primary returns the version that wraps.
	Primary(ctx context.Context) (Key, error)
	// Version returns a version that may unwrap, [UnknownKeyError] if it may
	// have been lost, or [ErrInvalid] if there has never been one with that id.
	Version(ctx context.Context, id VersionID) (Key, error)
}

// blob is a wrapped key taken apart.
type blob struct {
	purpose purpose
	version VersionID
	// share is what the key version needs to find this blob's own key again: a
	// salt, or a secret sealed by the custodian.
	share  []byte
	sealed []byte
}

func (b blob) header() []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(nil, uint16(b.purpose)), uint32(b.version))
}

// prefix is everything before the sealed payload. All of it is authenticated.
func (b blob) prefix() []byte {
	return slices.Concat(b.header(), []byte{byte(len(b.share))}, b.share) //nolint:gosec // At most MaxShare.
}

func parse(raw []byte) (blob, error) {
	var (
		b  blob
		in = cryptobyte.String(raw)
	)
	if !in.ReadUint16((*uint16)(&b.purpose)) || !in.ReadUint32((*uint32)(&b.version)) ||
		!in.ReadUint8LengthPrefixed((*cryptobyte.String)(&b.share)) ||
		len(b.share) == 0 || len(b.share) > MaxShare || len(in) < secret.Overhead {
		return blob{}, ErrInvalid
	}
	b.sealed = in
	return b, nil
}

func seal(ctx context.Context, keys Keys, p purpose, payload []byte) ([]byte, VersionID, error) {
	key, err := keys.Primary(ctx)
	if err != nil {
		return nil, 0, err
	}
	b := blob{purpose: p, version: key.ID}
	seed := key.Material
	if key.Resident == nil {
		b.share = newSalt(key, b.header())
	} else {
		seed = secret.Random(secret.KeySize)
		if b.share, err = key.Resident.Seal(ctx, seed, b.header()); err != nil {
			return nil, 0, fmt.Errorf("key version %d: %w", key.ID, err)
		}
		if len(b.share) == 0 || len(b.share) > MaxShare {
			return nil, 0, fmt.Errorf("key version %d: the ciphertext of the HSM or KMS has %d bytes, and a wrapped key has room for %d", key.ID, len(b.share), MaxShare)
		}
	}
	blobKey, err := derive(seed, b)
	if err != nil {
		return nil, 0, err
	}
	prefix := b.prefix()
	sealed, err := secret.Seal(blobKey, payload, prefix)
	if err != nil {
		return nil, 0, err
	}
	return append(prefix, sealed...), key.ID, nil
}

func open(ctx context.Context, keys Keys, p purpose, raw []byte) (cryptobyte.String, VersionID, error) {
	b, err := parse(raw)
	if err != nil || b.purpose != p {
		return nil, 0, ErrInvalid
	}
	key, err := keys.Version(ctx, b.version)
	if err != nil {
		return nil, 0, err
	}
	payload, err := b.open(ctx, key)
	for _, twin := range key.Twins {
		if err == nil {
			break
		}
		// One key's outage outweighs another's refusal: the blob may be good.
		if opened, failure := b.open(ctx, twin); !errors.Is(failure, ErrInvalid) {
			payload, err = opened, failure
		}
	}
	if errors.Is(err, ErrInvalid) && key.Otherwise != nil {
		err = key.Otherwise
	}
	if errors.Is(err, ErrInvalid) && b.ofLostTwin(key) {
		err = UnknownKeyError{key.ID}
	}
	if err != nil {
		return nil, 0, err
	}
	return payload, key.ID, nil
}

func (b blob) open(ctx context.Context, key Key) (_ []byte, err error) {
	seed := key.Material
	if key.Resident != nil {
		seed, err = key.Resident.Open(ctx, b.share, b.header())
		if errors.Is(err, custody.ErrRejected) {
			return nil, ErrInvalid
		} else if err != nil {
			return nil, fmt.Errorf("key version %d: %w", key.ID, err)
		}
	}
	blobKey, err := derive(seed, b)
	if err != nil {
		return nil, err
	}
	payload, refused := secret.Open(blobKey, b.sealed, b.prefix())
	if refused != nil {
		return nil, ErrInvalid
	}
	return payload, nil
}

// derive gives each blob a key of its own, so that no number of operations
// brings a version near GCM's limit on random nonces.
func derive(seed secret.Bytes, b blob) (secret.Bytes, error) {
	if seed.Len() != secret.KeySize {
		return secret.Bytes{}, fmt.Errorf("key version %d yields %d bytes of key, not %d", b.version, seed.Len(), secret.KeySize)
	}
	key, err := hkdf.Key(sha256.New, seed.Reveal(), b.share, derivationLabel+string(b.header()), secret.KeySize)
	return secret.New(key), err
}
