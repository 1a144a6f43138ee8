// Package passphrase derives a root key from a passphrase.
//
// The function is PBKDF2-HMAC-SHA-256, the one for passwords that FIPS 140
// approves. It is not memory-hard, so the passphrase has to be long.
package passphrase

import (
	"context"
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"kacls/internal/backend/custodian/bounded"
	"kacls/internal/base/secret"
	"kacls/internal/base/secretfile"
	"kacls/internal/core/custody"
)

const (
	format    = 1
	saltSize  = 16
	minLength = 16

	iterations = 600_000
	// maxIterations keeps an altered keyring from costing hours to refuse.
	maxIterations = 10_000_000
)

// header starts a sealed text: the format, the iterations and the salt.
type header [1 + 4 + saltSize]byte

func newHeader(iterations uint32) header {
	return header(append(binary.BigEndian.AppendUint32([]byte{format}, iterations), secret.Random(saltSize).Reveal()...))
}

func (h header) iterations() uint32 { return binary.BigEndian.Uint32(h[1:]) }
func (h header) salt() []byte       { return h[len(h)-saltSize:] }

// Config says where the passphrase is.
type Config struct {
	source secretfile.Source
}

// Parse reads what follows "passphrase:". A relative path starts from dir.
func Parse(text, dir string) (Config, error) {
	source, err := secretfile.ParseSource(text, dir)
	return Config{source}, err
}

// Open reads the passphrase.
func (c Config) Open(context.Context) (custody.Key, error) {
	phrase, err := c.source.Read()
	if err != nil {
		return nil, err
	}
	// Keyboards differ in how they encode an accented letter.
	phrase = secret.New(norm.NFC.Bytes(phrase.Reveal()))
	return &key{phrase: phrase, sealing: newHeader(iterations), slots: make(bounded.Slots, 1)}, nil
}

type key struct {
	phrase  secret.Bytes
	sealing header
	slots   bounded.Slots
	// last spares a second derivation when a new keyring is tried.
	last atomic.Pointer[derived]
}

type derived struct {
	header header
	key    secret.Bytes
}

func (k *key) derive(ctx context.Context, h header) (secret.Bytes, error) {
	return bounded.Do(ctx, k.slots, func(context.Context) (secret.Bytes, error) {
		if last := k.last.Load(); last != nil && last.header == h {
			return last.key, nil
		}
		raw, err := pbkdf2.Key(sha256.New, string(k.phrase.Reveal()), h.salt(), int(h.iterations()), secret.KeySize)
		if err != nil {
			return secret.Bytes{}, err
		}
		k.last.Store(&derived{h, secret.New(raw)})
		return secret.New(raw), nil
	})
}

func (k *key) Seal(ctx context.Context, plaintext secret.Bytes, label []byte) ([]byte, error) {
	if utf8.RuneCount(k.phrase.Reveal()) < minLength {
		return nil, fmt.Errorf("the passphrase is shorter than %d characters; use six or more random words", minLength)
	}
	derivedKey, err := k.derive(ctx, k.sealing)
	if err != nil {
		return nil, err
	}
	sealed, err := secret.Seal(derivedKey, plaintext.Reveal(), slices.Concat(k.sealing[:], label))
	if err != nil {
		return nil, err
	}
	return slices.Concat(k.sealing[:], sealed), nil
}

func (k *key) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	var h header
	if copy(h[:], sealed) < len(h) || h[0] != format || h.iterations() == 0 || h.iterations() > maxIterations {
		return secret.Bytes{}, custody.ErrRejected
	}
	derivedKey, err := k.derive(ctx, h)
	if err != nil {
		return secret.Bytes{}, err
	}
	plaintext, err := secret.Open(derivedKey, sealed[len(h):], slices.Concat(h[:], label))
	if errors.Is(err, secret.ErrOpen) {
		err = custody.ErrRejected
	}
	return secret.New(plaintext), err
}

func (*key) Close() error { return nil }
