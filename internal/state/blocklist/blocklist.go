// Package blocklist keeps the blocks on users and resources, and changes them.
package blocklist

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/base/mistake"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/core/snapshot"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

const (
	// Document is the list's name in the store.
	Document store.Name = "blocks"
	// witness is how format 1 told a list that was lost from one that was never made.
	witness store.Name = "blocks-begun"
)

var errLost = fmt.Errorf("the list of blocks is %w or lost, or is from another keyring; put back a good copy of the stored document %q, "+
	"or run `kacls block reset` and add the blocks again", store.ErrDamaged, Document)

// Block is a target that is blocked, with the first decision to do so.
type Block struct {
	blocks.Target
	Decision
	// Again holds the decisions of those who have blocked it since.
	Again []Decision `json:"again,omitempty"`
	// Seen stands for all of them. See [List.Lift].
	Seen Seen `json:"-"`
}

// Unusual is [Unusual] for the block's target.
func (b Block) Unusual() bool { return Unusual(b.Target) }

// Seen identifies the decisions that blocked a target when someone looked.
type Seen string

func seenOf(entries []entry) Seen {
	hash := sha256.New()
	for _, e := range entries {
		fmt.Fprintln(hash, e.ID)
	}
	return Seen(fmt.Sprintf("%x", hash.Sum(nil)[:12]))
}

// List implements [blocks.List]. It is safe for concurrent use.
type List struct {
	*snapshot.Tracker
	*state.Document[contents]
	gate *state.Gate
}

// New returns a list that must be read before [List.Has] is called.
func New(gate *state.Gate) *List {
	l := &List{gate: gate}
	l.Document = state.NewSealed(gate, state.SealedRules[contents]{
		Rules:       state.Rules[contents]{Name: Document, Compare: compare},
		Upgrade:     readFormat1,
		WasUnsealed: true,
		IfLost:      l.ifLost,
	})
	l.Tracker = snapshot.NewTracker(l.Sync)
	return l
}

// ifLost begins only a list that was never made. A new one in place of a lost one would
// lift every block.
func (l *List) ifLost(ctx context.Context, cause error) error {
	if !errors.Is(cause, store.ErrNotFound) {
		return errLost
	}
	_, err := l.gate.Store.Get(ctx, witness)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	return errLost
}

// Await reads the list, and gives running replicas a moment to put a lost one back. After
// a failover they repair each document by itself, and the keyring may be first.
func (l *List) Await(ctx context.Context) error {
	const (
		patience = 5 * time.Second
		pause    = 100 * time.Millisecond
	)
	giveUp := time.Now().Add(patience)
	for {
		_, err := l.Load(ctx)
		if !errors.Is(err, store.ErrDamaged) || time.Now().After(giveUp) || ctx.Err() != nil {
			return err
		}
		time.Sleep(pause)
	}
}

// LeaveFormat1 stores the list sealed, even if it is empty, so that no unsealed one
// counts from then on.
func (l *List) LeaveFormat1(ctx context.Context) error {
	if !l.gate.MayBeUnsealed(Document) {
		return nil
	}
	return l.Note(ctx, func(*contents) error { return nil })
}

// Has reports whether t was blocked at the last look.
func (l *List) Has(t blocks.Target) bool { return l.Value().blocked[t] }

// HasUser is [List.Has] for one address.
func (l *List) HasUser(email address.Email) bool { return l.Has(blocks.Target{User: email}) }

// Count returns how many targets were blocked at the last look.
func (l *List) Count() int { return len(l.Value().blocked) }

// All returns the blocks, the oldest first.
func (l *List) All(ctx context.Context) ([]Block, error) {
	if _, err := l.Load(ctx); err != nil {
		return nil, err
	}
	entries := slices.Clone(l.Value().Blocks)
	byTarget := map[blocks.Target][]entry{}
	for _, e := range entries {
		byTarget[e.Target] = append(byTarget[e.Target], e)
	}
	slices.SortStableFunc(entries, func(a, b entry) int { return a.Created.Compare(b.Created) })
	var all []Block
	place := map[blocks.Target]int{}
	for _, e := range entries {
		if i, listed := place[e.Target]; listed {
			all[i].Again = append(all[i].Again, e.Decision)
			continue
		}
		place[e.Target] = len(all)
		all = append(all, Block{Target: e.Target, Decision: e.Decision, Seen: seenOf(byTarget[e.Target])})
	}
	return all, nil
}

func actOn(t blocks.Target, op protocol.Operation, by state.Author, reason string) state.Act {
	reason = reason[:min(len(reason), service.MaxReason)]
	return state.Act{
		By:       by,
		Record:   audit.Record{Operation: op, User: t.User, ResourceName: t.Resource, Reason: reason},
		Subjects: []string{subjectOf(t)},
	}
}

// Add blocks t. A block that is there already keeps its reason and its author, and is
// returned.
func (l *List) Add(ctx context.Context, by state.Author, t blocks.Target, reason string) (earlier *Decision, _ error) {
	act := actOn(t, protocol.BlockAdd, by, reason)
	decision := Decision{Reason: act.Record.Reason, Created: state.Now(), By: l.gate.NameOf(by)}
	_, err := l.Change(ctx, state.Proposal[contents]{Act: act, Edit: func(c *contents, record *audit.Record) error {
		repeated := false
		for _, e := range c.entriesOf(t) {
			if earlier == nil || e.Created.Before(earlier.Created) {
				earlier = &e.Decision
			}
			if e.By == decision.By && e.Reason == decision.Reason {
				repeated = true
			}
		}
		// A script that repeats itself must not make the list grow.
		if repeated {
			record.Detail = "blocked already, by the same author and for the same reason"
			return nil
		}
		// The time in front keeps the blocks of one second in order.
		id := entryID(fmt.Sprintf("%016x%.8s", time.Now().UnixNano(), rand.Text()))
		c.Blocks = append(c.Blocks, entry{id, t, decision})
		return nil
	}})
	return earlier, err
}

// Lift removes the blocks of t, in each spelling that the list has. Unless seen is empty,
// it refuses if they are no longer those that its author saw.
func (l *List) Lift(ctx context.Context, by state.Author, t blocks.Target, reason string, seen Seen) error {
	for _, listed := range l.spellings(ctx, t) {
		act := actOn(listed, protocol.BlockRemove, by, reason)
		_, err := l.Change(ctx, state.Proposal[contents]{Act: act, Edit: func(c *contents, _ *audit.Record) error {
			entries := c.entriesOf(listed)
			if len(entries) == 0 {
				return mistake.New("%v is not blocked", listed)
			}
			if seen != "" && listed == t && seen != seenOf(entries) {
				newest := entries[len(entries)-1]
				return mistake.New("since you loaded the page, %s has blocked %v; read their reason, and try again", newest.By, t)
			}
			for _, e := range entries {
				c.Lifted = append(c.Lifted, e.ID)
			}
			return nil
		}})
		if err != nil {
			return err
		}
	}
	return nil
}

// spellings returns the targets on the list that block t, with t itself first, or else t alone.
func (l *List) spellings(ctx context.Context, t blocks.Target) []blocks.Target {
	if t.Resource == "" {
		return []blocks.Target{t}
	}
	var listed []blocks.Target
	all, _ := l.All(ctx) // The lift meets the same error, and records it.
	for _, b := range all {
		if b.Target == t {
			listed = slices.Insert(listed, 0, t)
		} else if slices.Contains(protocol.ResourceSpellings(t.Resource), b.Resource) {
			listed = append(listed, b.Target)
		}
	}
	if listed == nil {
		return []blocks.Target{t}
	}
	return listed
}

// Reset puts an empty list in place of a damaged or lost one.
func (l *List) Reset(ctx context.Context, by state.Author) error {
	act := state.Act{By: by, Record: audit.Record{Operation: protocol.BlockReset}}
	all, err := l.All(ctx)
	switch {
	case errors.Is(err, errLost):
		act.Record.Detail = "an empty list replaces one that could not be read, so every block is lifted"
		empty := func([]byte, *audit.Record) (contents, error) { return contents{}, nil }
		_, err = l.Replace(ctx, state.Replacement[contents]{Act: act, Choose: empty})
		return err
	case err != nil:
		return l.gate.Refuse(act, err)
	case len(all) > 0:
		return l.gate.Refuse(act, errors.New("the list of blocks is intact; remove blocks with `kacls block remove`"))
	}
	return l.gate.RecordBy(by, act.Record)
}
