package mailca

import (
	"crypto/x509"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/state/store"
)

// Document is the name of the stored [Register].
const Document store.Name = "gmail-certificates"

// Register lists users' certificates, from this CA or another, and the revocations.
type Register struct {
	// Covers names the intermediates whose revocations are all here. One that is
	// only in the keyring shows that the register was lost, and gets no CRL: an
	// empty one would make revoked certificates good again.
	Covers  []ID    `json:"covers"`
	Entries []Entry `json:"certificates"` // by key
}

// Entry is one certificate. If only a CRL told of it, it has no user or expiry.
type Entry struct {
	Issuer  ID            `json:"issuer"`
	Serial  Serial        `json:"serial"`
	User    address.Email `json:"user,omitzero"`
	Expires time.Time     `json:"expires,omitzero"`
	Revoked time.Time     `json:"revoked,omitzero"`
	Reason  Reason        `json:"reason,omitzero"`
}

// NewEntry describes a chain, which begins with the user's certificate and its issuer.
func NewEntry(user address.Email, chain []*x509.Certificate) Entry {
	return Entry{Issuer: IDOf(chain[1]), Serial: SerialOf(chain[0].SerialNumber), User: user, Expires: chain[0].NotAfter}
}

func (e Entry) key() string { return string(e.Issuer) + " " + string(e.Serial) }

// Merge keeps every certificate and its first revocation.
func (r Register) Merge(other Register) Register {
	return Register{
		Covers:  store.Set(r.Covers, other.Covers),
		Entries: store.Union(r.Entries, other.Entries, Entry.key, Entry.merge),
	}
}

func (e Entry) merge(other Entry) Entry {
	e.User = max(e.User, other.User)
	e.Expires = store.Later(e.Expires, other.Expires)
	e.Revoked = store.Earlier(e.Revoked, other.Revoked)
	// A stolen key is the gravest reason.
	if e.Reason == KeyCompromise || other.Reason == KeyCompromise {
		e.Reason = KeyCompromise
	} else {
		e.Reason = max(e.Reason, other.Reason)
	}
	return e
}

// Find returns what is known of the certificate that e describes.
func (r Register) Find(e Entry) (Entry, bool) {
	i, found := slices.BinarySearchFunc(r.Entries, e.key(), func(e Entry, key string) int { return strings.Compare(e.key(), key) })
	if !found {
		return e, false
	}
	return r.Entries[i], true
}

// Serial is a serial number in hexadecimal, as OpenSSL prints it.
type Serial string

// SerialOf spells a serial number.
func SerialOf(number *big.Int) Serial { return Serial(fmt.Sprintf("%X", number.Bytes())) }

// ParseSerial also takes the colons or spaces with which programs show one.
func ParseSerial(text string) (Serial, bool) {
	number, ok := new(big.Int).SetString(strings.NewReplacer(":", "", " ", "").Replace(text), 16)
	if !ok {
		return "", false
	}
	return SerialOf(number), true
}

// Reason is why a certificate was revoked, as numbered in RFC 5280.
type Reason int

// The reasons.
const (
	Unspecified        Reason = 0
	KeyCompromise      Reason = 1
	AffiliationChanged Reason = 3
	Superseded         Reason = 4
)

var reasons = map[Reason]string{
	Unspecified: "unspecified", KeyCompromise: "key-compromise", AffiliationChanged: "affiliation-changed", Superseded: "superseded",
}

func (r Reason) String() string { return reasons[r] }

// ParseReason reverses [Reason.String].
func ParseReason(text string) (Reason, error) {
	for reason, name := range reasons {
		if name == text {
			return reason, nil
		}
	}
	return 0, fmt.Errorf("--reason %q is not key-compromise, affiliation-changed, superseded or unspecified", text)
}
