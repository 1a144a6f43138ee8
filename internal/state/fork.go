package state

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/store"
)

// ForksDocument is the name in the store of the list of forks.
const ForksDocument store.Name = "forks"

// maxHeld bounds the list while a clone goes on making decisions.
const maxHeld = 1000

// Fork is something that another deployment with our keys, such as a clone of this
// machine, has written to our mirror. While one is listed, no process takes a decision
// from the mirror.
type Fork struct {
	ID       string     `json:"id"`
	Document store.Name `json:"document"`
	Seen     time.Time  `json:"seen"`
	// Held is a decision of the other deployment that was not applied here. It is the
	// zero value for the entry that only says that the document was written.
	Held audit.Change `json:"held,omitzero"`
}

func (f Fork) String() string {
	if f.Held.Kind == "" {
		return fmt.Sprintf("another deployment wrote %q to the mirror", f.Document)
	}
	return "held, and not applied here: " + f.Held.Text
}

type forks struct {
	Open      []Fork   `json:"open"`
	Dismissed []string `json:"dismissed,omitempty"`
}

func (f forks) Merge(other forks) forks {
	merged := forks{Dismissed: store.Set(f.Dismissed, other.Dismissed)}
	for _, fork := range store.Union(f.Open, other.Open, func(f Fork) string { return f.ID }, store.First) {
		if !slices.Contains(merged.Dismissed, fork.ID) {
			merged.Open = append(merged.Open, fork)
		}
	}
	return merged
}

// add reports whether the entry is new.
func (f *forks) add(document store.Name, held audit.Change) bool {
	listed := slices.ContainsFunc(f.Open, func(fork Fork) bool { return fork.Document == document && fork.Held == held })
	if listed || len(f.Open) >= maxHeld {
		return false
	}
	// The time in front keeps the entries in order.
	id := fmt.Sprintf("%016x%.8s", time.Now().UnixNano(), rand.Text())
	f.Open = append(f.Open, Fork{ID: id, Document: document, Seen: Now(), Held: held})
	return true
}

func compareForks(before, after *forks) (d Difference) {
	for _, fork := range after.Open {
		if !slices.ContainsFunc(before.Open, func(old Fork) bool { return old.ID == fork.ID }) {
			d.Add(ForkHeld, fork.Held.Subject, "%v", fork)
		}
	}
	for _, fork := range before.Open {
		if slices.Contains(after.Dismissed, fork.ID) {
			d.Add(ForkDismissed, fork.Held.Subject, "dismissed: %v", fork)
		}
	}
	return d
}

func newForks(g *Gate) *Document[forks] {
	return NewSealed(g, SealedRules[forks]{
		Rules:  Rules[forks]{Name: ForksDocument, Compare: compareForks, Unmirrored: true},
		IfLost: BeginAnew,
	})
}

// Forks returns what other deployments have written to the mirror, oldest first.
func (g *Gate) Forks(ctx context.Context) ([]Fork, error) {
	if _, err := g.forks.Load(ctx); err != nil {
		return nil, err
	}
	return g.forks.Value().Open, nil
}

// KnownForks is [Gate.Forks] as of the last look.
func (g *Gate) KnownForks() []Fork {
	known := g.forks.Value()
	if known == nil {
		return nil
	}
	return known.Open
}

// SyncForks keeps the list of forks from going back.
func (g *Gate) SyncForks(ctx context.Context) error { return g.forks.Sync(ctx) }

// DismissForks gives up the held decisions, and has the mirror trusted again.
func (g *Gate) DismissForks(ctx context.Context, by Author) (Difference, error) {
	return g.forks.Change(ctx, Proposal[forks]{
		Act: Act{By: by, Record: audit.Record{Operation: protocol.ForkDismiss}},
		Edit: func(f *forks, _ *audit.Record) error {
			if len(f.Open) == 0 {
				return ErrNoChange
			}
			for _, fork := range f.Open {
				f.Dismissed = append(f.Dismissed, fork.ID)
			}
			return nil
		},
	})
}

// holdFork lists a fork's decisions, and then takes what the rules adopt of it. If that
// fails, the view that it returns has no mirror, so the fork's copy stays for the next look.
func (d *Document[T]) holdFork(ctx context.Context, v view[T]) view[T] {
	err := d.listHeld(ctx, v.mirrored)
	if err == nil {
		v.stored, err = d.adopt(ctx, v)
	}
	if err != nil {
		d.setMirrorErr(fmt.Errorf("another deployment has written to it, and that could not be recorded: %w", err))
		v.mirrored = nil
	}
	if err == nil && !v.stored.usable() {
		// We have never written this document, so there is nothing to put in the fork's place.
		d.setMirrorErr(d.blankMirror(ctx, v))
	}
	return v
}

// adopted returns what is known, with what the rules take from a fork.
func (d *Document[T]) adopted(known *knowledge[T], theirs *copyOf[T]) (*knowledge[T], error) {
	if d.rules.Adopt == nil {
		return known, nil
	}
	ours, err := d.codec.Merge(known.value, known.value)
	if err != nil {
		return nil, err
	}
	d.rules.Adopt(&ours, &theirs.value)
	return d.merge(known.value, ours)
}

func (d *Document[T]) listHeld(ctx context.Context, theirs *copyOf[T]) error {
	ours, err := d.adopted(d.known.Load(), theirs)
	if err != nil {
		return err
	}
	all, err := d.merge(ours.value, theirs.value)
	if err != nil {
		return err
	}
	held := d.compare(&ours.value, &all.value)
	_, err = d.gate.forks.Change(ctx, Proposal[forks]{
		Act: Act{Record: audit.Record{Operation: protocol.StateForked}},
		Edit: func(f *forks, _ *audit.Record) error {
			added := false
			if len(held) == 0 && len(f.Open) == 0 {
				added = f.add(d.rules.Name, audit.Change{})
			}
			for _, change := range held {
				if f.add(d.rules.Name, change) {
					added = true
				}
			}
			if !added {
				return ErrNoChange
			}
			return nil
		},
	})
	if errors.Is(err, ErrNoChange) {
		return nil
	}
	if err == nil {
		d.gate.Logger.Warn("another deployment writes to the mirror in backup.dir, and its decisions are held; see `kacls fork list`",
			"document", d.rules.Name, "held", held.String())
	}
	return err
}

// adopt returns the store's copy afterwards.
func (d *Document[T]) adopt(ctx context.Context, v view[T]) (*copyOf[T], error) {
	if d.rules.Adopt == nil {
		return v.stored, nil
	}
	result := v.stored
	act := Act{Record: audit.Record{Operation: protocol.StateForked}}
	_, err := d.gate.pass(&act, func(decide func(Difference) error) error {
		written, err := d.write(ctx, func(_ *copyOf[T], known *knowledge[T]) (*knowledge[T], error) {
			next, err := d.adopted(known, v.mirrored)
			if err != nil {
				return nil, err
			}
			if next.digest == known.digest {
				return nil, ErrNoChange
			}
			return next, decide(d.compare(&known.value, &next.value))
		})
		if err == nil {
			result = written
		}
		return err
	})
	if errors.Is(err, ErrNoChange) {
		return result, nil
	}
	return result, err
}

// blankMirror writes the empty document over a fork's.
func (d *Document[T]) blankMirror(ctx context.Context, v view[T]) (err error) {
	v.stored, err = d.encode(d.known.Load())
	if err != nil {
		return err
	}
	return d.overwriteMirror(ctx, v)
}
