package tenant_test

import (
	"maps"
	"slices"

	"kacls/internal/base/address"
	"kacls/internal/core/envelope"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
)

// The model knows nothing of formats or merging. An event is something that an operator or
// the schedule did, and a copy or a replica is the set of events that it has heard of.

type eventKind string

const (
	keyMade  eventKind = "key"
	disabled eventKind = "disable"
	// wholeVersion extends the disable that it is about to every key of the version.
	wholeVersion eventKind = "whole version"
	destroyed    eventKind = "destroy"
	blocked      eventKind = "block"
	spent        eventKind = "spend"
	undone       eventKind = "undo"
)

type event struct {
	kind    eventKind
	version envelope.VersionID
	// keys are those that it made or decides about.
	keys []string
	// about is the event that it undoes or extends.
	about *event
	user  address.Email
}

// heard is a set of events. It is nil for a copy that is damaged or missing.
type heard map[*event]bool

func (h heard) has(kind eventKind, about *event) bool {
	for e := range h {
		if e.kind == kind && e.about == about {
			return true
		}
	}
	return false
}

// standing returns the events of a kind that nothing in h undoes.
func (h heard) standing(kind eventKind) (events []*event) {
	for e := range h {
		if e.kind == kind && !h.has(undone, e) {
			events = append(events, e)
		}
	}
	return events
}

// deciding returns the standing events of a kind that name one of keys.
func (h heard) deciding(kind eventKind, keys ...string) []*event {
	return slices.DeleteFunc(h.standing(kind), func(e *event) bool {
		return !slices.ContainsFunc(e.keys, func(key string) bool { return slices.Contains(keys, key) })
	})
}

func (h heard) undo(events []*event) {
	for _, e := range events {
		h[&event{kind: undone, about: e}] = true
	}
}

func (h heard) disable(whole bool, keys ...string) {
	e := &event{kind: disabled, keys: keys}
	h[e] = true
	if whole {
		h[&event{kind: wholeVersion, about: e}] = true
	}
}

// learn adds other's events. A key that is destroyed is forgotten, unless someone has
// enabled it meanwhile.
func (h heard) learn(other heard) {
	maps.Copy(h, other)
	for key := range h.versions() {
		if len(h.deciding(disabled, key)) == 0 {
			h.undo(h.deciding(destroyed, key))
		}
	}
	for _, e := range h.standing(keyMade) {
		if len(h.deciding(destroyed, e.keys...)) > 0 {
			delete(h, e)
		}
	}
}

// versions returns the version of each key.
func (h heard) versions() map[string]envelope.VersionID {
	all := map[string]envelope.VersionID{}
	for _, e := range h.standing(keyMade) {
		all[e.keys[0]] = e.version
	}
	return all
}

func (h heard) holds(key string) bool { return h.versions()[key] != 0 }

func (h heard) keysOf(id envelope.VersionID) (keys []string) {
	for key, version := range h.versions() {
		if version == id {
			keys = append(keys, key)
		}
	}
	return keys
}

func (h heard) inUse(key string) bool {
	if !h.holds(key) || len(h.deciding(disabled, key)) > 0 {
		return false
	}
	twins := h.keysOf(h.versions()[key])
	return !slices.ContainsFunc(h.deciding(disabled, twins...), func(e *event) bool { return h.has(wholeVersion, e) })
}

func (h heard) blocking(user address.Email) []*event {
	return slices.DeleteFunc(h.standing(blocked), func(e *event) bool { return e.user != user })
}

// eventsOf describes a keyring that the model has not seen being made.
func eventsOf(ring *keyring.Ring) heard {
	h := heard{}
	for _, v := range ring.Versions {
		for _, key := range v.Keys() {
			name := nameOf(v.ID, key)
			h[&event{kind: keyMade, version: v.ID, keys: []string{name}}] = true
			if !v.InUse(key) {
				h.disable(true, name)
			}
		}
	}
	return h
}

// restored returns what a keyring has heard after a restore. ring is that keyring before it.
func (h heard) restored(saved heard, ring *keyring.Ring, from keyring.Origin) heard {
	singleKeys := ring.Format >= keyring.Format3
	offer := heard{}
	for e := range saved {
		isNewKey := e.kind == keyMade && !h.holds(e.keys[0])
		switch {
		case from == keyring.OtherService && !isNewKey:
		case e.kind == wholeVersion && singleKeys:
		default:
			offer[e] = true
		}
	}
	for key := range offer.versions() {
		disabledByOthers := !saved.inUse(key) && len(offer.deciding(disabled, key)) == 0
		if disabledByOthers && (singleKeys || from != keyring.SameKeyring) {
			offer.disable(!singleKeys, key)
		}
	}

	after := maps.Clone(h)
	maps.Copy(after, offer)
	after.undo(after.deciding(destroyed, slices.Collect(maps.Keys(after.versions()))...))

	for key, id := range offer.versions() {
		old, _ := ring.Version(id)
		comesBackBesideAnother := !h.holds(key) && len(old.KeysInUse()) > 0 && len(h.deciding(disabled, key)) > 0
		if singleKeys && comesBackBesideAnother {
			after.undo(after.deciding(disabled, key))
			after.disable(false, key)
		}
	}

	merged := maps.Clone(after)
	for key, id := range merged.versions() {
		old, existed := ring.Version(id)
		wasOutOfUse := existed && len(old.KeysInUse()) == 0
		stillWaits := slices.ContainsFunc(h.deciding(disabled, key), func(e *event) bool { return !merged.has(undone, e) })
		switch {
		case h.holds(key) && stillWaits:
		case wasOutOfUse:
			after.disable(true, key)
		case h.holds(key) && !h.inUse(key), !merged.inUse(key):
			after.disable(!singleKeys, key)
		}
	}
	return after
}

// holder is a store, a mirror or a process: what it has heard, by document.
type holder map[store.Name]heard

func (h holder) clone() holder {
	copied := holder{}
	for name, events := range h {
		copied[name] = maps.Clone(events)
	}
	return copied
}
