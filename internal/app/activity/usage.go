package activity

import (
	"time"

	"kacls/internal/core/envelope"
)

// Usage is when each key version last wrapped or unwrapped.
type Usage struct {
	LastUsed map[envelope.VersionID]time.Time `json:"last_used"`
	// Missing is when a wrapped key last asked for a key that the keyring lacks.
	Missing map[envelope.VersionID]Miss `json:"missing,omitempty"`
}

// Miss is one such request, and how many keys its version had at that time.
type Miss struct {
	Time time.Time `json:"time"`
	Keys int       `json:"keys"`
}

func (u *Usage) noteMiss(id envelope.VersionID, m Miss) {
	if u.Missing == nil {
		u.Missing = map[envelope.VersionID]Miss{}
	}
	if m.Time.After(u.Missing[id].Time) {
		u.Missing[id] = m
	}
}

func (u *Usage) noteUse(id envelope.VersionID, at time.Time) {
	if u.LastUsed == nil {
		u.LastUsed = map[envelope.VersionID]time.Time{}
	}
	if at.After(u.LastUsed[id]) {
		u.LastUsed[id] = at
	}
}

func (u *Usage) merge(other Usage) {
	for id, m := range other.Missing {
		u.noteMiss(id, m)
	}
	for id, at := range other.LastUsed {
		u.noteUse(id, at.UTC().Truncate(time.Second))
	}
}

func (u *Usage) isEmpty() bool { return len(u.LastUsed) == 0 && len(u.Missing) == 0 }
