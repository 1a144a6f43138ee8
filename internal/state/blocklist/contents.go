package blocklist

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/core/blocks"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

// Decision is one person's block of a target.
type Decision struct {
	Reason  string    `json:"reason"`
	Created time.Time `json:"created"`
	// By is the admin, or the system account, that added it.
	By string `json:"by"`
}

// entryID is an entry's place in history. A lift names the entries that it knew
// of, so it cannot undo a block that was added later, or to another copy.
type entryID string

type entry struct {
	ID entryID `json:"id"`
	blocks.Target
	Decision
}

type contents struct {
	Blocks []entry   `json:"blocks"`
	Lifted []entryID `json:"lifted,omitempty"`

	blocked map[blocks.Target]bool
}

// Merge implements [state.Entries].
func (c contents) Merge(other contents) contents {
	merged := contents{Lifted: store.Set(c.Lifted, other.Lifted), blocked: map[blocks.Target]bool{}}
	for _, e := range store.Union(c.Blocks, other.Blocks, func(e entry) entryID { return e.ID }, store.First) {
		if _, lifted := slices.BinarySearch(merged.Lifted, e.ID); lifted {
			continue
		}
		merged.Blocks = append(merged.Blocks, e)
		merged.blocked[e.Target] = true
	}
	return merged
}

// entriesOf returns those that block t, in the order of their ids.
func (c *contents) entriesOf(t blocks.Target) (entries []entry) {
	for _, e := range c.Blocks {
		if e.Target == t {
			entries = append(entries, e)
		}
	}
	return entries
}

// readFormat1 gives a block the same id in every copy. It also refuses damage that
// left the JSON valid.
func readFormat1(c *contents) error {
	for i, e := range c.Blocks {
		if (e.User == "") == (e.Resource == "") {
			return errLost
		}
		if address.Fold(string(e.User)) != string(e.User) {
			return errLost
		}
		digest := sha256.Sum256(fmt.Appendf(nil, "%q %q %d %q %q", e.User, e.Resource, e.Created.Unix(), e.By, e.Reason))
		c.Blocks[i].ID = entryID(hex.EncodeToString(digest[:12]))
	}
	// Without a seal, anyone could have written lifts.
	if c.Blocks == nil || c.Lifted != nil {
		return errLost
	}
	return nil
}

func subjectOf(t blocks.Target) string { return string(t.User) + t.Resource }

func compare(before, after *contents) (d state.Difference) {
	known := map[entryID]bool{}
	lifted := map[blocks.Target]bool{}
	for _, e := range before.Blocks {
		known[e.ID] = true
		if !after.blocked[e.Target] && !lifted[e.Target] {
			lifted[e.Target] = true
			d.AddWidening(state.BlockLifted, subjectOf(e.Target), "%v unblocked", e.Target)
		}
	}
	for _, e := range after.Blocks {
		switch {
		case known[e.ID]:
		case before.blocked[e.Target]:
			d.Add(state.BlockAdded, subjectOf(e.Target), "%v blocked again", e.Target)
		default:
			d.Add(state.BlockAdded, subjectOf(e.Target), "%v blocked", e.Target)
		}
	}
	return d
}
