package keyring

import (
	"cmp"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"slices"

	"kacls/internal/base/secret"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/store"
)

// AuditKey signs the audit log. The key that seals documents is made and retired with it,
// since whoever has stolen the one has the other.
type AuditKey struct {
	Public ed25519.PublicKey `json:"public"`
	// Seed is gone once the key is retired.
	Seed secret.Bytes `json:"seed,omitzero"`
	Rank int          `json:"rank"`
	// DocumentKey is missing from a key of before [Format3], which derives one from Seed.
	DocumentKey secret.Bytes `json:"document_key,omitzero"`
	// SpareKey is DocumentKey under the root key. A keyring's first key needs none.
	SpareKey []byte `json:"spare_key,omitempty"`
}

func auditKeyOf(seed secret.Bytes, rank int) AuditKey {
	private := ed25519.NewKeyFromSeed(seed.Reveal())
	return AuditKey{Public: ed25519.PublicKey(private[ed25519.SeedSize:]), Seed: seed, Rank: rank}
}

func (k AuditKey) retired() bool { return k.Seed.Len() == 0 }

func (k AuditKey) retire() AuditKey { return AuditKey{Public: k.Public, Rank: k.Rank} }

func (k AuditKey) whole() bool {
	if len(k.Public) != ed25519.PublicKeySize {
		return false
	}
	return k.retired() || k.Seed.Len() == ed25519.SeedSize
}

func (k AuditKey) derive(purpose string) (secret.Bytes, error) {
	key, err := hkdf.Key(sha256.New, k.Seed.Reveal(), nil, "kacls "+purpose, secret.KeySize)
	return secret.New(key), err
}

func (k AuditKey) documentKey() (store.DocumentKey, error) {
	if k.DocumentKey.Len() == 0 {
		key, err := k.derive("documents")
		return store.DocumentKey{Key: key}, err
	}
	key := store.DocumentKey{Key: k.DocumentKey}
	if k.SpareKey != nil {
		key.Spare = &store.SpareKey{ID: k.Public, Sealed: k.SpareKey}
	}
	return key, nil
}

// AddAuditKey adds a key that signs from now on, and returns its public half.
func (r *Ring) AddAuditKey() ed25519.PublicKey {
	key := auditKeyOf(secret.Random(ed25519.SeedSize), 1)
	for _, old := range r.AuditKeys {
		key.Rank = max(key.Rank, old.Rank+1)
	}
	if r.Format >= Format3 {
		key.DocumentKey = secret.Random(secret.KeySize)
	}
	r.AuditKeys = append(r.AuditKeys, key)
	return key.Public
}

// RetireAuditKeys forgets the secrets of the keys that come before next.
func (r *Ring) RetireAuditKeys(next ed25519.PublicKey) {
	for i := range slices.IndexFunc(r.AuditKeys, func(k AuditKey) bool { return k.Public.Equal(next) }) {
		r.AuditKeys[i] = r.AuditKeys[i].retire()
	}
}

func (r *Ring) auditKey(public ed25519.PublicKey) (AuditKey, bool) {
	i := slices.IndexFunc(r.AuditKeys, func(k AuditKey) bool { return k.Public.Equal(public) })
	if i < 0 {
		return AuditKey{}, false
	}
	return r.AuditKeys[i], true
}

func (r *Ring) currentAuditKey() AuditKey { return r.AuditKeys[len(r.AuditKeys)-1] }

// AuditSigner returns the seed of the key that signs the audit log.
func (r *Ring) AuditSigner() secret.Bytes { return r.currentAuditKey().Seed }

// AuditPublicKey returns the public half of that key.
func (r *Ring) AuditPublicKey() ed25519.PublicKey { return r.currentAuditKey().Public }

// AuditPublicKeys returns every key that may have signed this keyring's log.
func (r *Ring) AuditPublicKeys() (keys auditlog.Keys) {
	for _, k := range r.AuditKeys {
		if k.retired() {
			keys.Retired = append(keys.Retired, k.Public)
		} else {
			keys.Current = append(keys.Current, k.Public)
		}
	}
	return keys
}

// AuditRotationUnfinished reports whether a new audit key was made, and the old is still in use.
func (r *Ring) AuditRotationUnfinished() bool {
	inUse := 0
	for _, k := range r.AuditKeys {
		// Those of rank 0 came from other keyrings, with their backups.
		if !k.retired() && k.Rank > 0 {
			inUse++
		}
	}
	return inUse > 1
}

// Overlaps reports whether two rings come from one, or were merged.
func (r *Ring) Overlaps(other *Ring) bool {
	return slices.ContainsFunc(r.AuditKeys, func(k AuditKey) bool {
		_, shared := other.auditKey(k.Public)
		return shared
	})
}

// DocumentKeys returns the keys that open sealed documents. The first seals them.
func (r *Ring) DocumentKeys() ([]store.DocumentKey, error) {
	var keys []store.DocumentKey
	for _, k := range slices.Backward(r.AuditKeys) {
		if k.retired() {
			continue
		}
		key, err := k.documentKey()
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}

// CookieKey returns the key of the console's cookies, which all replicas agree on. A new
// audit key ends every session.
func (r *Ring) CookieKey() (secret.Bytes, error) {
	const purpose = "console cookies"
	k := r.currentAuditKey()
	if k.DocumentKey.Len() == 0 {
		return k.derive(purpose)
	}
	key, err := hkdf.Key(sha256.New, k.DocumentKey.Reveal(), nil, "kacls "+purpose, secret.KeySize)
	return secret.New(key), err
}

func mergeAuditKeys(a, b []AuditKey) []AuditKey {
	keys := store.Union(a, b, func(k AuditKey) string { return string(k.Public) }, func(x, y AuditKey) AuditKey {
		x.Rank = max(x.Rank, y.Rank)
		if y.retired() {
			return x.retire()
		}
		return x
	})
	slices.SortStableFunc(keys, func(x, y AuditKey) int {
		return cmp.Or(cmp.Compare(x.Seed.Len(), y.Seed.Len()), cmp.Compare(x.Rank, y.Rank))
	})
	return keys
}
