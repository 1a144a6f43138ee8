// Package heads remembers the last durable records of the log's most recent writers. They
// outlive a log that goes back, in the mirror or in a replica, and then show what is missing.
package heads

import (
	"context"
	"slices"

	"kacls/internal/core/audit"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

// Each kind of store has its own, since a move into a database may leave the folder's log behind.
const (
	InFolder   store.Name = "heads-folder"
	InDatabase store.Name = "heads-database"
)

type contents struct {
	Heads []audit.Head `json:"heads"`
}

// Merge implements [state.Entries].
func (c contents) Merge(other contents) contents {
	const most = 16
	all := audit.Furthest(slices.Concat(c.Heads, other.Heads))
	return contents{all[:min(len(all), most)]}
}

// Memory is the stored heads.
type Memory struct{ *state.Document[contents] }

// New reads nothing yet.
func New(gate *state.Gate, name store.Name) Memory {
	return Memory{state.NewSealed(gate, state.SealedRules[contents]{
		Rules:  state.Rules[contents]{Name: name},
		IfLost: state.BeginAnew,
	})}
}

// Known returns records that the log has held, and so must hold.
func (m Memory) Known() []audit.Head {
	known := m.Value()
	if known == nil {
		return nil
	}
	return known.Heads
}

// Save adds the last durable record of this process's log.
func (m Memory) Save(ctx context.Context, log *audit.Log) error {
	known := contents{m.Known()}
	last := contents{log.Last()}
	sameRecord := func(a, b audit.Head) bool { return a.Hash == b.Hash }
	if slices.EqualFunc(known.Merge(last).Heads, known.Heads, sameRecord) {
		return nil
	}
	return m.Note(ctx, func(c *contents) error {
		// Anew, since a repair on the way here has written a record.
		c.Heads = log.Last()
		return nil
	})
}
