package keyring

import (
	"cmp"
	"slices"
	"time"

	"kacls/internal/core/envelope"
	"kacls/internal/state/store"
)

// State says what a key version may do.
type State string

// The states of a key version.
const (
	Primary   State = "primary"   // wraps and unwraps
	Staged    State = "staged"    // unwraps, and is the next that the schedule promotes
	Enabled   State = "enabled"   // unwraps
	Disabled  State = "disabled"  // does nothing until it is enabled again
	Destroyed State = "destroyed" // has lost its key
)

// Version is one numbered key. Unless it is destroyed, it has Material.
type Version struct {
	ID envelope.VersionID `json:"id"`
	// State follows from the rest; see [Ring.deriveStates].
	State   State     `json:"state"`
	Created time.Time `json:"created"`
	// Changed is when the version entered its state.
	Changed time.Time `json:"changed"`
	Material
	// Twins are other keys that were made under this id, by a copy of the keyring
	// that did not know of the first. They only unwrap.
	Twins   []Material `json:"twins,omitempty"`
	History []decision `json:"history,omitempty"`
	// BackedUp is when a backup of all its keys was last written.
	BackedUp time.Time `json:"backed_up,omitzero"`
}

// Keys returns the version's own key and its twins.
func (v Version) Keys() []Material {
	if v.Key.Len() == 0 && v.Resident == "" {
		return slices.Clone(v.Twins)
	}
	return append([]Material{v.Material}, v.Twins...)
}

// InUse reports whether one of the version's keys unwraps.
func (v Version) InUse(key Material) bool { return v.State != Disabled && !v.isDecided(disable, key) }

// KeysInUse returns those that unwrap.
func (v Version) KeysInUse() []Material {
	return slices.DeleteFunc(v.Keys(), func(key Material) bool { return !v.InUse(key) })
}

// find returns the version's own entry for a key of another copy.
func (v Version) find(key Material) (Material, bool) {
	keys := v.Keys()
	i := slices.IndexFunc(keys, key.is)
	if i < 0 {
		return Material{}, false
	}
	return keys[i], true
}

func (v Version) holds(key Material) bool { return slices.ContainsFunc(v.Keys(), key.is) }

// hasEntry is holds for the very address too.
func (v Version) hasEntry(key Material) bool {
	return slices.ContainsFunc(v.Keys(), func(own Material) bool { return own.entryName() == key.entryName() })
}

func (v Version) whole() bool {
	keys := v.Keys()
	if len(keys) == 0 {
		return v.State == Destroyed
	}
	return !slices.ContainsFunc(keys, func(key Material) bool { return !key.whole() })
}

// setKeys puts the one to wrap with first.
func (v *Version) setKeys(keys []Material) {
	last := func(key Material) int {
		if v.isDecided(disable, key) {
			return 1
		}
		return 0
	}
	slices.SortFunc(keys, func(a, b Material) int {
		return cmp.Or(
			cmp.Compare(last(a), last(b)),
			b.Promoted.Compare(a.Promoted),
			b.Made.Compare(a.Made),
			cmp.Compare(a.entryName(), b.entryName()),
		)
	})
	v.Material = Material{}
	v.Twins = nil
	if len(keys) > 0 {
		v.Material = keys[0]
		v.Twins = keys[1:]
	}
}

// deriveState leaves a version in use as [Enabled]. The ring knows whether it is more.
func (v *Version) deriveState() {
	keys := v.Keys()
	v.setKeys(keys)
	switch {
	case len(keys) == 0 && len(v.History) > 0:
		v.State = Destroyed
	case v.isDisabledWhole():
		v.State = Disabled
		v.Changed = v.disabledSince()
	default:
		v.State = Enabled
	}
}

func (v Version) isDisabledWhole() bool {
	keys := v.Keys()
	disabled := 0
	for _, key := range keys {
		stopsVersion := func(d decision) bool { return d.stands(disable, key) && !d.Only }
		if slices.ContainsFunc(v.History, stopsVersion) {
			return true
		}
		if v.isDecided(disable, key) {
			disabled++
		}
	}
	return disabled > 0 && disabled == len(keys)
}

func (v Version) disabledSince() (latest time.Time) {
	for _, key := range v.Keys() {
		since, _ := v.decided(disable, key)
		latest = store.Later(latest, since)
	}
	return latest
}
