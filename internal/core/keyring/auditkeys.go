package keyring

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"slices"

	"kacls/internal/base/secret"
	"kacls/internal/state/auditlog"
)

// AuditKey signs the audit log, and the keys of sealed documents and of console
// sessions are derived from it.
type AuditKey struct {
	Public ed25519.PublicKey `json:"public"`
	// Seed is gone once the key is retired.
	Seed secret.Bytes `json:"seed,omitzero"`
	Rank int          `json:"rank"`
}

func auditKeyOf(seed secret.Bytes, rank int) AuditKey {
	return AuditKey{ed25519.PublicKey(ed25519.NewKeyFromSeed(seed.Reveal())[ed25519.SeedSize:]), seed, rank}
}

func (k AuditKey) retired() bool { return k.Seed.Len() == 0 }

func (k AuditKey) whole() bool {
	return len(k.Public) == ed25519.PublicKeySize && (k.retired() || k.Seed.Len() == ed25519.SeedSize)
}

// AddAuditKey adds a key that signs from now on, and returns its public half.
func (r *Ring) AddAuditKey() ed25519.PublicKey {
	key := auditKeyOf(secret.Random(ed25519.SeedSize), 1)
	for _, old := range r.AuditKeys {
		key.Rank = max(key.Rank, old.Rank+1)
	}
	r.AuditKeys = append(r.AuditKeys, key)
	return key.Public
}

// RetireAuditKeys forgets the seeds of the keys that come before next.
func (r *Ring) RetireAuditKeys(next ed25519.PublicKey) {
	for i := range slices.IndexFunc(r.AuditKeys, func(k AuditKey) bool { return k.Public.Equal(next) }) {
		r.AuditKeys[i].Seed = secret.Bytes{}
	}
}

// AuditSigner returns the seed of the key that signs the audit log.
func (r *Ring) AuditSigner() secret.Bytes { return r.AuditKeys[len(r.AuditKeys)-1].Seed }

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

// Overlaps reports whether two rings come from one, or were merged.
func (r *Ring) Overlaps(other *Ring) bool {
	return slices.ContainsFunc(r.AuditKeys, func(k AuditKey) bool {
		return slices.ContainsFunc(other.AuditKeys, func(o AuditKey) bool { return k.Public.Equal(o.Public) })
	})
}

// Derive returns keys for one purpose that all replicas agree on. The first is for
// new use; the others come from audit keys that it has followed and not retired.
func (r *Ring) Derive(purpose string) ([]secret.Bytes, error) {
	var keys []secret.Bytes
	for _, k := range slices.Backward(r.AuditKeys) {
		if k.retired() {
			continue
		}
		key, err := hkdf.Key(sha256.New, k.Seed.Reveal(), nil, "kacls "+purpose, secret.KeySize)
		if err != nil {
			return nil, err
		}
		keys = append(keys, secret.New(key))
	}
	return keys, nil
}
