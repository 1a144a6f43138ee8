package keyring

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/base/secret"
	"kacls/internal/base/textfile"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

var (
	// ErrWrongRoot means that the root key is not the one that sealed the keyring.
	ErrWrongRoot = errors.New("the root key does not open the keyring: it was encrypted under another key, or it was altered")
	// ErrDamaged means that the stored bytes are no keyring.
	ErrDamaged = fmt.Errorf("the keyring is %w or was altered; put back a good copy", store.ErrDamaged)
	// ErrOtherTenant means that the keyring opens, and is not this service's.
	ErrOtherTenant = errors.New("the keyring belongs to another tenant")
)

// sealedRing is the keyring as it is stored. The root seals a key and that key the
// contents, because a KMS takes only a few kilobytes.
type sealedRing struct {
	Format    Format `json:"format"`
	Keyring   string `json:"keyring"`
	RootSince int64  `json:"root_since"`
	SealedKey []byte `json:"sealed_key"`
	Contents  []byte `json:"contents"`
	// Sum proves nothing. It tells damage, which may be overwritten, from a whole
	// keyring under a root that this process lacks, which must not be.
	Sum []byte `json:"sum"`
}

func parseSealedRing(stored []byte) (s sealedRing, _ error) {
	text, err := textfile.Decode(stored)
	if err != nil {
		return s, ErrDamaged
	}
	if err := json.Unmarshal(text, &s); err != nil || s.Format < 1 {
		return s, ErrDamaged
	}
	if s.Format > LatestFormat {
		return s, fmt.Errorf("the keyring has format %d and this release reads %d; run a newer release", s.Format, LatestFormat)
	}
	return s, nil
}

func (s sealedRing) sum() []byte {
	digest := sha256.Sum256(fmt.Appendf(nil, "%d %s %d %x %x", s.Format, s.Keyring, s.RootSince, s.SealedKey, s.Contents))
	return digest[:]
}

func (s sealedRing) sumMatches() bool { return bytes.Equal(s.Sum, s.sum()) }

func (s sealedRing) label() []byte { return fmt.Appendf(nil, "kacls keyring %d", s.Format) }

// unopened is why a whole copy did not open, and what it says of itself.
type unopened struct {
	error
	keyring   string
	rootSince int64
}

func (u unopened) Unwrap() error { return u.error }

// codec implements [state.Codec].
type codec struct{ roots Roots }

func (c codec) Decode(ctx context.Context, stored []byte, known *Ring) (_ Ring, outdated bool, _ error) {
	s, err := parseSealedRing(stored)
	if err != nil {
		return Ring{}, false, err
	}
	held, err := c.sealOf(ctx, s, known)
	if err != nil {
		return Ring{}, false, err
	}
	plain, err := secret.Open(held.key, s.Contents, s.label())
	if err != nil {
		return Ring{}, false, ErrDamaged
	}
	ring, err := Unmarshal(secret.New(plain))
	if err != nil {
		return Ring{}, false, err
	}
	ring.seal = held
	return *ring, !s.sumMatches(), nil
}

// sealOf asks the root key only about a seal that is new to this process.
func (c codec) sealOf(ctx context.Context, s sealedRing, known *Ring) (*seal, error) {
	if known != nil && bytes.Equal(known.seal.sealed, s.SealedKey) {
		return known.seal, nil
	}
	key, _, err := c.roots.open(ctx, s.SealedKey, rootLabel)
	if err == nil {
		return &seal{key, s.SealedKey}, nil
	}
	// Format 1 had no sum.
	hasSum := s.Format >= Format2 || s.Sum != nil
	if hasSum && !s.sumMatches() {
		return nil, ErrDamaged
	}
	// A copy from before a change of root is of no more use than a damaged one.
	beforeMove := known != nil && s.Keyring == known.ID && s.RootSince < known.RootSince
	if beforeMove && errors.Is(err, ErrWrongRoot) {
		return nil, ErrDamaged
	}
	return nil, unopened{err, s.Keyring, s.RootSince}
}

// Encode needs no root key, so a repair works through a custodian's outage, and cannot
// move the keyring under a key that has taken the root's place.
func (codec) Encode(ring Ring) ([]byte, error) {
	plain, err := ring.Marshal()
	if err != nil {
		return nil, err
	}
	s := sealedRing{Format: ring.Format, Keyring: ring.ID, RootSince: ring.RootSince, SealedKey: ring.seal.sealed}
	s.Contents, err = secret.Seal(ring.seal.key, plain.Reveal(), s.label())
	if err != nil {
		return nil, err
	}
	s.Sum = s.sum()
	stored, err := json.Marshal(s, jsontext.Multiline(true))
	return append(stored, '\n'), err
}

// Merge also takes a keyring that was made anew for the same URL, as by a mistaken
// `kacls keys init`, since both may have wrapped.
func (codec) Merge(a, b Ring) (Ring, error) {
	sameURL := a.Tenant.URL != "" && a.Tenant.URL == b.Tenant.URL
	if !sameURL && !a.Overlaps(&b) {
		return Ring{}, fmt.Errorf("%w: it is not the one in use or in the backup folder; put back this service's own", ErrOtherTenant)
	}
	return *a.Merge(&b), nil
}

// Digest leaves out when each version changed. That time goes back with the clock, and an
// older copy would then seem to have news.
func (codec) Digest(ring Ring) (state.Digest, error) {
	ring.Versions = slices.Clone(ring.Versions)
	for i := range ring.Versions {
		ring.Versions[i].Changed = time.Time{}
	}
	plain, err := ring.Marshal()
	return sha256.Sum256(plain.Reveal()), err
}

// Begin never makes a keyring: a lost volume must not turn into a fresh key.
func (codec) Begin(_ context.Context, cause error) (Ring, error) { return Ring{}, cause }

// Read opens the keyring in one place, and compares it with no other copy.
func Read(ctx context.Context, place store.Documents, roots Roots) (*Ring, error) {
	stored, err := place.Get(ctx, Document)
	if err != nil {
		return nil, err
	}
	ring, _, err := codec{roots}.Decode(ctx, stored, nil)
	return &ring, err
}
