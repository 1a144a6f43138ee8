// Package keyring holds the key versions and the service's own keys, sealed as a
// whole by a root key. Any two copies of a keyring merge.
package keyring

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/core/envelope"
	"kacls/internal/state/store"
)

// Format is the number of a keyring's format, which is that of its backups too. It
// rises only by [Ring.Upgrade], so that older replicas go on following until then.
type Format int

// The formats that are written. Format 1 is read, and becomes format 2.
const (
	Format2 Format = 2
	// Format3 adds document keys of their own, and the disabling of one key of a version.
	Format3      Format = 3
	LatestFormat        = Format3
)

// Ring is one state of the keyring. Once a [Keeper] has handed it out, it does not
// change.
type Ring struct {
	// ID tells this keyring from any other.
	ID     string `json:"id"`
	Format Format `json:"format"`
	// Revision counts changes. It decides nothing about a key: a stale copy can overtake.
	Revision uint64 `json:"revision"`
	// RootSince rises with each move to another root key.
	RootSince int64     `json:"root_since"`
	Tenant    Tenant    `json:"tenant,omitzero"`
	Versions  []Version `json:"versions"` // by rising id
	// SigningKeys are in order of age, the newest last.
	SigningKeys []SigningKey `json:"signing_keys"`
	// AuditKeys are in order of rank, the retired ones first. The last signs the audit log.
	AuditKeys []AuditKey `json:"audit_keys"`
	// MailCAs are in order of rank.
	MailCAs []MailCA `json:"mail_cas,omitempty"`
	// Sealed names the documents that an unsealed or missing copy cannot stand for.
	Sealed []store.Name `json:"sealed,omitempty"`

	// seal is how the root holds this ring. It is nil for one out of a backup.
	seal *seal
}

// Tenant is whose keyring it is, as of its last start.
type Tenant struct {
	URL     string           `json:"url"`
	Domains []address.Domain `json:"domains"`
	// Moves counts the changes of the other two.
	Moves uint64 `json:"moves"`
}

// Is holds for a service that has moved, or whose organisation has changed its
// domains, but not both at once. Format 1 named no tenant.
func (t Tenant) Is(other Tenant) bool {
	if t.URL == "" || t.URL == other.URL {
		return true
	}
	return slices.ContainsFunc(t.Domains, func(d address.Domain) bool { return slices.Contains(other.Domains, d) })
}

// New returns a keyring with one version.
func New(now time.Time) (*Ring, error) {
	r := &Ring{ID: rand.Text(), Format: LatestFormat, Revision: 1}
	r.AddAuditKey()
	if _, err := r.RotateSigningKey(now, 0); err != nil {
		return nil, err
	}
	_, err := r.Rotate(now, Material{}, 0)
	return r, err
}

// Upgrade moves the ring to the latest format, which older releases refuse.
func (r *Ring) Upgrade() { r.Format = LatestFormat }

// Primary returns the version that wraps, or the zero value if merging has left none.
func (r *Ring) Primary() Version { return r.inState(Primary) }

// Staged returns the version that the schedule promotes next, or the zero value.
func (r *Ring) Staged() Version { return r.inState(Staged) }

func (r *Ring) inState(state State) Version {
	for _, v := range slices.Backward(r.Versions) {
		if v.State == state {
			return v
		}
	}
	return Version{}
}

// Newest returns the highest id.
func (r *Ring) Newest() envelope.VersionID {
	if len(r.Versions) == 0 {
		return 0
	}
	return r.Versions[len(r.Versions)-1].ID
}

// SharesKeys reports whether a blob of one ring could open in the other, as after the restore
// of one service's backup into another.
func (r *Ring) SharesKeys(other *Ring) bool {
	for _, v := range r.Versions {
		theirs, _ := other.Version(v.ID)
		for _, key := range v.Keys() {
			// Two services may name one key in a device, and each has its own check value of it.
			if key.Resident == "" && theirs.holds(key) {
				return true
			}
		}
	}
	return false
}

// Version returns the version with the given id.
func (r *Ring) Version(id envelope.VersionID) (Version, bool) {
	i, ok := r.index(id)
	if !ok {
		return Version{}, false
	}
	return r.Versions[i], true
}

func (r *Ring) index(id envelope.VersionID) (int, bool) {
	return slices.BinarySearchFunc(r.Versions, id, func(v Version, id envelope.VersionID) int {
		return cmp.Compare(v.ID, id)
	})
}

// deriveStates works out each version's state. The primary is the highest that was
// ever promoted, so no clock decides it.
func (r *Ring) deriveStates() {
	foundPrimary := false
	for i := range slices.Backward(r.Versions) {
		v := &r.Versions[i]
		v.deriveState()
		if v.State != Enabled || foundPrimary {
			continue
		}
		if !v.Promoted.IsZero() {
			v.State = Primary
			foundPrimary = true
		} else if v.Staged {
			v.State = Staged
		}
	}
}

// check holds for every ring that is read or written.
func (r *Ring) check() error {
	var previous envelope.VersionID
	for _, v := range r.Versions {
		if v.ID <= previous {
			return fmt.Errorf("version %d is out of order", v.ID)
		}
		previous = v.ID
		if !v.whole() {
			return fmt.Errorf("version %d must have either a key or a custodian", v.ID)
		}
	}
	errMissing := errors.New("its id or a key is missing")
	if r.ID == "" || len(r.Versions) == 0 || len(r.SigningKeys) == 0 || len(r.AuditKeys) == 0 {
		return errMissing
	}
	if r.AuditSigner().Len() == 0 {
		return errMissing
	}
	for _, key := range r.AuditKeys {
		if !key.whole() {
			return errMissing
		}
	}
	return nil
}
