package keyring

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"kacls/internal/state"
)

// Origin says whose keyring a backup holds.
type Origin int

// The origins.
const (
	// SameKeyring is this keyring at another time.
	SameKeyring Origin = iota
	// SameService is another keyring that was made for this service's URL, as before a
	// mistaken `kacls keys init`.
	SameService
	// OtherService brings keys that unwrap, and nothing else.
	OtherService
)

// OriginOf says whose a backup is, from where r stands.
func (r *Ring) OriginOf(backup *Ring) Origin {
	switch {
	case backup.ID == r.ID:
		return SameKeyring
	case backup.Tenant.URL != "" && backup.Tenant.URL == r.Tenant.URL:
		return SameService
	}
	return OtherService
}

// ErrNeedsUpgrade means that something cannot be stored in the keyring's present format.
var ErrNeedsUpgrade = errors.New("run `kacls upgrade finish` first")

// Restore is [Ring.Merge] with what a backup may bring, and then the changes that keep it
// from loosening anything. Nothing shows who wrote a backup, so:
//
//   - No key of either side is dropped. One that was destroyed comes back, disabled.
//   - No key that is disabled on either side comes into use, unless r has enabled it since.
//   - A key that it disables, or brings disabled, begins its wait anew.
//   - The primary does not leave its HSM or KMS.
//   - No audit key is retired, since stored documents may still need it.
//
// The gate holds the result against the same rules. If the stored keyring and its mirror are
// both lost, it has nothing to compare with, and the latest backup stands in for r.
func (r *Ring) Restore(now time.Time, backup *Ring, origin Origin) error {
	offer, err := r.offerOf(now, backup, origin)
	if err != nil {
		return err
	}
	merged := r.mergeKeepingDevice(offer)
	merged.keepDisabled(r, now)
	*r = *merged
	return nil
}

// mergeKeepingDevice has offer's keys only unwrap if the primary would leave its HSM or KMS.
func (r *Ring) mergeKeepingDevice(offer *Ring) *Ring {
	merged := r.Merge(offer)
	if r.Primary().Resident != "" && merged.Primary().Resident == "" {
		offer.forgetPromotions()
		return r.Merge(offer)
	}
	return merged
}

// offerOf returns what r may take from a backup.
func (r *Ring) offerOf(now time.Time, backup *Ring, origin Origin) (*Ring, error) {
	var offer *Ring
	switch origin {
	case SameKeyring:
		offer = backup.Clone()
	case SameService:
		offer = backup.Clone()
		offer.yieldToNewKeyring()
	default:
		offer = r.newKeysOf(now, backup)
	}
	if offer.Format > r.Format {
		return nil, fmt.Errorf("the backup has format %d, and the keyring is still in format %d; %w", offer.Format, r.Format, ErrNeedsUpgrade)
	}
	// How the keyring is stored, and whose it is, stay as they are.
	offer.Revision = 0
	offer.RootSince = 0
	offer.Tenant = Tenant{}
	offer.Sealed = nil

	for i := range offer.Versions {
		theirs := &offer.Versions[i]
		ours, _ := r.Version(theirs.ID)
		if backup.Format1() {
			theirs.forgetOutdatedDisables(ours)
		}
		if origin != SameKeyring || r.Format >= Format3 {
			theirs.narrowDisables(now)
		}
		if !r.fitDisables(theirs) {
			return nil, fmt.Errorf("the backup has a disabled key under the number %d, which is in use here; %w", theirs.ID, ErrNeedsUpgrade)
		}
		theirs.undoDestruction(ours)
		if r.Format >= Format3 {
			theirs.narrowOurDisables(now, ours)
		}
	}
	for i, theirs := range offer.AuditKeys {
		ours, held := r.auditKey(theirs.Public)
		if held && theirs.retired() {
			offer.AuditKeys[i] = ours
		}
	}
	return offer, nil
}

// undoDestruction keeps the merge of two copies of a version from dropping a key of either.
func (v *Version) undoDestruction(other Version) {
	v.History = slices.Concat(v.History, other.History)
	v.undo(destroy, slices.Concat(v.Keys(), other.Keys())...)
}

// narrowOurDisables is for a key that comes back under a number that is in use. What was
// once decided about it must not stop the key that has that number now.
func (v *Version) narrowOurDisables(now time.Time, ours Version) {
	if len(ours.KeysInUse()) == 0 {
		return
	}
	for _, key := range v.Keys() {
		if !ours.holds(key) && ours.isDecided(disable, key) {
			v.undo(disable, key)
			v.disableOnly(now, key)
		}
	}
}

// RestartWaits is for a backup that takes a lost keyring's place. Its disabled keys may have
// been in use until now.
func (r *Ring) RestartWaits(now time.Time) { r.keepDisabled(&Ring{}, now) }

// RetiresMoreThan reports whether r has retired an audit key that other still uses.
func (r *Ring) RetiresMoreThan(other *Ring) bool {
	return slices.ContainsFunc(r.AuditKeys, func(key AuditKey) bool {
		theirs, held := other.auditKey(key.Public)
		return held && key.retired() && !theirs.retired()
	})
}

// yieldToNewKeyring prepares a service's former keyring for the one that it has now.
func (r *Ring) yieldToNewKeyring() {
	r.SigningKeys = nil
	// They go on vouching for the old log and opening the old documents, and sign no more.
	for i := range r.AuditKeys {
		r.AuditKeys[i].Rank = 0
	}
}

// narrowDisables keeps a backup's decisions to its own keys, so that they do not stop one
// of ours under the same number.
func (v *Version) narrowDisables(now time.Time) {
	for _, key := range v.Keys() {
		if !v.InUse(key) && !v.isDecided(disable, key) {
			v.disableOnly(now, key)
		}
	}
	for i, d := range v.History {
		v.History[i].Only = d.Action == disable
	}
}

// newKeysOf returns the keys of another service, or of a fork, that r lacks. None can wrap,
// and those that are disabled there stay so.
func (r *Ring) newKeysOf(now time.Time, other *Ring) *Ring {
	offer := &Ring{}
	for _, theirs := range other.Versions {
		ours, _ := r.Version(theirs.ID)
		offered := Version{ID: theirs.ID, State: Enabled, Created: theirs.Created, Changed: theirs.Changed}
		var keys []Material
		for _, key := range theirs.Keys() {
			if ours.holds(key) {
				continue
			}
			keys = append(keys, key.neverWrapping())
			if !theirs.InUse(key) {
				offered.disableOnly(now, key)
			}
		}
		if keys != nil {
			offered.setKeys(keys)
			offer.Versions = append(offer.Versions, offered)
		}
	}
	return offer
}

// Adopt takes the keys of a fork, so that what it has wrapped opens here too.
func (r *Ring) Adopt(fork *Ring) {
	offer := r.newKeysOf(state.Now(), fork)
	var fitting []Version
	for _, offered := range offer.Versions {
		ours, _ := r.Version(offered.ID)
		keys := slices.DeleteFunc(offered.Keys(), func(key Material) bool { return ours.isDecided(destroy, key) })
		offered.setKeys(keys)
		// A number that is out of use here stays so, and its keys stay in the fork's backups.
		if len(keys) > 0 && ours.State != Destroyed && r.fitDisables(&offered) {
			fitting = append(fitting, offered)
		}
	}
	offer.Versions = fitting
	*r = *r.Merge(offer)
}

func (v *Version) disableOnly(at time.Time, key Material) {
	d := newDecision(disable, at, key)
	d.Only = true
	v.decide(d)
}

// fitDisables rewrites for r's format the decisions that disable single keys. It reports
// false if one would then stop a key that r has in use.
func (r *Ring) fitDisables(theirs *Version) bool {
	if r.Format >= Format3 {
		return true
	}
	ours, _ := r.Version(theirs.ID)
	for i, d := range theirs.History {
		theirs.History[i].Only = false
		if !d.Only || len(ours.KeysInUse()) == 0 {
			continue
		}
		if slices.ContainsFunc(theirs.Keys(), func(key Material) bool { return d.stands(disable, key) && !ours.holds(key) }) {
			return false
		}
	}
	return true
}

// forgetOutdatedDisables is for a backup of format 1, which kept no history. Only the times
// show that its key has been enabled since.
func (v *Version) forgetOutdatedDisables(ours Version) {
	if !ours.Changed.After(v.Changed) {
		return
	}
	for _, key := range v.Keys() {
		if !ours.holds(key) {
			return
		}
	}
	if v.State == Disabled {
		v.History = nil
		v.State = Enabled
	}
}

func (r *Ring) forgetPromotions() {
	for i := range r.Versions {
		v := &r.Versions[i]
		keys := v.Keys()
		for j, key := range keys {
			keys[j] = key.neverWrapping()
		}
		v.setKeys(keys)
	}
}

// keepDisabled corrects the merge of before with a backup.
func (r *Ring) keepDisabled(before *Ring, now time.Time) {
	for i := range r.Versions {
		v := &r.Versions[i]
		old, _ := before.Version(v.ID)
		wasOutOfUse := old.State == Disabled || old.State == Destroyed
		for _, key := range v.Keys() {
			oldKey, held := old.find(key)
			since, wasWaiting := old.decided(disable, oldKey)
			if !held || !wasWaiting {
				since = now
			}
			wasDisabled := held && !old.InUse(oldKey)
			waitsSince, waits := v.decided(disable, key)
			switch {
			case wasDisabled && waits && !waitsSince.Before(since):
				// It goes on waiting.
			case wasOutOfUse:
				v.decide(newDecision(disable, since, key))
			case wasDisabled || !v.InUse(key):
				r.disableKey(v, since, key)
			}
		}
	}
	r.deriveStates()
}

// disableKey stops no other key of the version, where the format allows that.
func (r *Ring) disableKey(v *Version, at time.Time, key Material) {
	if r.Format >= Format3 {
		v.disableOnly(at, key)
	} else {
		v.decide(newDecision(disable, at, key))
	}
}
