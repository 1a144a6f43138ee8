package keyring

import (
	"cmp"
	"slices"
	"time"

	"kacls/internal/state/store"
)

// Combine returns one ring for each keyring among backups, in whatever order they are named.
// The latest backup of a keyring has the last word. An earlier one may be a clone's, so it
// adds keys and disables, but it enables nothing, promotes no key that the later one has, and
// does not take the primary out of its HSM or KMS.
func Combine(backups []*Ring) (combined []*Ring) {
	latestFirst := slices.SortedFunc(slices.Values(backups), func(a, b *Ring) int {
		return cmp.Or(b.backedUp().Compare(a.backedUp()), compareAge(b, a))
	})
	for _, backup := range latestFirst {
		i := slices.IndexFunc(combined, func(r *Ring) bool { return r.ID == backup.ID })
		if i < 0 {
			combined = append(combined, backup.Clone())
			continue
		}
		earlier := backup.Clone()
		for j := range earlier.Versions {
			theirs := &earlier.Versions[j]
			later, _ := combined[i].Version(theirs.ID)
			if backup.Format1() {
				theirs.forgetOutdatedDisables(later)
			}
			theirs.yieldTo(later)
			theirs.undoDestruction(later)
		}
		combined[i] = combined[i].mergeKeepingDevice(earlier)
	}
	return combined
}

func (r *Ring) backedUp() (latest time.Time) {
	for _, v := range r.Versions {
		latest = store.Later(latest, v.BackedUp)
	}
	return latest
}

// yieldTo forgets the enables and the promotions that a later copy lacks.
func (v *Version) yieldTo(later Version) {
	for i, d := range v.History {
		standsLater := slices.ContainsFunc(later.History, func(same decision) bool { return same.ID == d.ID && !same.Undone })
		if d.Action == disable && standsLater {
			v.History[i].Undone = false
		}
	}
	keys := v.Keys()
	for i, key := range keys {
		if later.holds(key) {
			keys[i] = key.neverWrapping()
		}
	}
	v.setKeys(keys)
}

// CountKeys counts those of all versions.
func (r *Ring) CountKeys() (n int) {
	for _, v := range r.Versions {
		n += len(v.Keys())
	}
	return n
}
