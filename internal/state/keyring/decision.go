package keyring

import (
	"crypto/rand"
	"slices"
	"time"

	"kacls/internal/state/store"
)

// action is what an operator decided.
type action string

const (
	disable action = "disable"
	destroy action = "destroy"
	// move gives up one address of a resident key. It never takes the key itself.
	move action = "move"
)

// decision stands until it is undone. Undoing marks the decisions that were known at
// the time, so it loses to one that was made later, or in another copy.
type decision struct {
	ID     string    `json:"id"`
	Action action    `json:"action"`
	Time   time.Time `json:"time"`
	Keys   []keyName `json:"keys"`
	Undone bool      `json:"undone,omitzero"`
	// Only keeps a disable to the keys that it names, where it would stop the whole
	// version. It needs [Format3].
	Only bool `json:"only,omitzero"`
}

func newDecision(what action, at time.Time, keys ...Material) decision {
	d := decision{ID: rand.Text()[:16], Action: what, Time: at}
	for _, key := range keys {
		if what == move {
			d.Keys = append(d.Keys, key.entryName())
		} else {
			d.Keys = append(d.Keys, key.names()...)
		}
	}
	return d
}

// stands reports whether d is a decision of one kind that is in force for a key.
func (d decision) stands(what action, key Material) bool { return !d.Undone && d.isAbout(what, key) }

func (d decision) isAbout(what action, key Material) bool {
	if d.Action != what {
		return false
	}
	return shareAny(d.Keys, key.names()) || slices.Contains(d.Keys, madeAt(key.Made))
}

// merge takes another copy of the same decision.
func (d decision) merge(other decision) decision {
	d.Keys = store.Set(d.Keys, other.Keys)
	d.Undone = d.Undone || other.Undone
	d.Only = d.Only && other.Only
	return d
}

func (v *Version) decide(d decision) { v.History = append(slices.Clip(v.History), d) }

// undo undoes the decisions of one kind that stand for any of keys.
func (v *Version) undo(what action, keys ...Material) {
	v.History = slices.Clone(v.History)
	for i, d := range v.History {
		if slices.ContainsFunc(keys, func(key Material) bool { return d.stands(what, key) }) {
			v.History[i].Undone = true
		}
	}
}

// decided returns the time of the latest decision of one kind that stands for a key.
func (v Version) decided(what action, key Material) (latest time.Time, found bool) {
	for _, d := range v.History {
		if d.stands(what, key) {
			latest = store.Later(latest, d.Time)
			found = true
		}
	}
	return latest, found
}

func (v Version) isDecided(what action, key Material) bool {
	_, found := v.decided(what, key)
	return found
}
