// Package keys gives requests the keys that they may use. It reads a snapshot of the
// keyring, and changes nothing.
package keys

import (
	"crypto/rsa"
	"time"

	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
)

// Snapshot is what requests need of the keyring at one moment. It never changes.
type Snapshot struct {
	// Keyring is the id of the keyring.
	Keyring  string
	Versions map[envelope.VersionID]Version
	// Primary is zero if no version may wrap.
	Primary envelope.VersionID
	Newest  envelope.VersionID
	// SigningKeys are in order of age, the newest last.
	SigningKeys []SigningKey
}

// Version is the keys under one number. A destroyed version has none.
type Version struct {
	// InUse are those that unwrap. The first also wraps, if the version is the primary.
	InUse []Key
	// Disabled counts the others.
	Disabled int
}

// Key is a key-encryption key: either Secret, or the URI of a key in an HSM or KMS.
type Key struct {
	Secret   secret.Bytes
	Resident custody.URI
	// Checks were sealed by the resident key. They tell another key at that URI from a bad blob.
	Checks [][]byte
}

// SigningKey signs the tokens that the service issues.
type SigningKey struct {
	ID      string
	Private *rsa.PrivateKey
	// Expires is zero until a newer key has taken over.
	Expires time.Time
}

// InForce reports whether the key is published, and its tokens accepted.
func (k SigningKey) InForce(now time.Time) bool { return k.Expires.IsZero() || now.Before(k.Expires) }
