package forward

import (
	"cmp"
	"context"
	"maps"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/state"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/store"
)

type cursorDocument = state.Document[cursor]

// cursor is the stored progress of one receiver.
type cursor struct {
	Sent   map[audit.ChainID]uint64 `json:"sent"`
	Holder string                   `json:"holder"`
	Until  time.Time                `json:"until"`
	// Turn counts the changes.
	Turn uint64 `json:"turn"`
}

// Merge implements [state.Entries]. Any cursor that we sealed is true, and an older
// one only has records sent again.
func (c cursor) Merge(other cursor) cursor {
	if cmp.Or(cmp.Compare(other.Turn, c.Turn), cmp.Compare(other.Holder, c.Holder)) > 0 {
		c = other
	}
	c.Sent = maps.Clone(c.Sent)
	return c
}

func openCursor(log auditlog.Archive, gate *state.Gate, name string) *cursorDocument {
	return state.NewSealed(gate, state.SealedRules[cursor]{
		// It changes every second, and losing it loses nothing.
		Rules:       state.Rules[cursor]{Name: store.Name("copy-" + name), Unmirrored: true, Harmless: true},
		IfLost:      state.BeginAnew,
		WasUnsealed: true,
		Upgrade:     func(c *cursor) error { return c.upgrade(log) },
	})
}

// upgrade refuses an unsealed cursor that is past the end of a chain.
func (c *cursor) upgrade(log auditlog.Archive) error {
	c.Turn = 1
	heads, err := log.Heads(context.Background())
	for _, line := range heads {
		if head, err := auditlog.LinkOf(line); err == nil && c.Sent[head.Chain] > head.Seq {
			return store.ErrDamaged
		}
	}
	return err
}
