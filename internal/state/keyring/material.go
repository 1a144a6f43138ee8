package keyring

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"time"

	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
	"kacls/internal/core/keys"
	"kacls/internal/state/store"
)

// Material is a key-encryption key: either Key, or the custodian that has it.
type Material struct {
	Key      secret.Bytes `json:"key,omitzero"`
	Resident custody.URI  `json:"resident,omitzero"`
	// Checks were sealed by the resident key. They say which key it is, wherever it is.
	Checks [][]byte  `json:"checks,omitempty"`
	Made   time.Time `json:"made,omitzero"`
	// Promoted is when it began to wrap.
	Promoted time.Time `json:"promoted,omitzero"`
	// Staged is set if it was made for the schedule to promote.
	Staged bool `json:"staged,omitzero"`
}

func (m Material) whole() bool { return (m.Key.Len() == secret.KeySize) != (m.Resident != "") }

// ForUse returns what a request needs of the key.
func (m Material) ForUse() keys.Key {
	return keys.Key{Secret: m.Key, Resident: m.Resident, Checks: m.Checks}
}

// keyName lets a decision name a key without holding it.
type keyName string

func nameOf(parts ...[]byte) keyName {
	digest := sha256.Sum256(slices.Concat(parts...))
	return keyName(hex.EncodeToString(digest[:16]))
}

// entryName names a key in the keyring, or one address of a resident key.
func (m Material) entryName() keyName {
	return nameOf([]byte("kacls key name"), m.Key.Reveal(), []byte(m.Resident))
}

// names adds to the entry's name those that a resident key has at every address. The
// entry's own is for the releases that know no other.
func (m Material) names() []keyName {
	names := []keyName{m.entryName()}
	for _, check := range m.Checks {
		names = append(names, nameOf([]byte("kacls key check"), check))
	}
	return names
}

// madeAt names a key that format 1 destroyed, of which only that time is left.
func madeAt(t time.Time) keyName { return keyName(t.UTC().Format(time.RFC3339)) }

// is reports whether two entries of one version are the same key.
func (m Material) is(other Material) bool {
	if m.entryName() == other.entryName() {
		return true
	}
	if m.Resident == "" || other.Resident == "" {
		return false
	}
	if m.Checks == nil || other.Checks == nil {
		// Format 1 kept no check value.
		return m.Made.Equal(other.Made)
	}
	return shareAny(m.names(), other.names())
}

func shareAny(a, b []keyName) bool {
	return slices.ContainsFunc(a, func(name keyName) bool { return slices.Contains(b, name) })
}

// merge takes another copy of the same entry.
func (m Material) merge(other Material) Material {
	m.Made = store.Earlier(m.Made, other.Made)
	m.Promoted = store.Later(m.Promoted, other.Promoted)
	m.Staged = m.Staged || other.Staged
	m.Checks = store.Union(m.Checks, other.Checks, func(check []byte) string { return string(check) }, store.First)
	return m
}

// neverWrapping returns the key without what could make it the primary.
func (m Material) neverWrapping() Material {
	m.Promoted = time.Time{}
	m.Staged = false
	return m
}
