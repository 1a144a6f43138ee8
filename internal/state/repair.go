package state

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/store"
)

// Sync is [Document.Load], and then repairs the copies that know less. It returns nil
// only if the store has all that is known. After an error, that stays in force.
func (d *Document[T]) Sync(ctx context.Context) error {
	v, err := d.repairStore(ctx)
	if err != nil {
		return err
	}
	if v.stored.usable() && !d.gate.DryRun {
		d.afterStore(ctx, v)
	}
	return nil
}

// Absorb takes up the copy in a further place. The next [Document.Sync] stores it.
func (d *Document[T]) Absorb(ctx context.Context, from store.Documents) error {
	if _, err := d.Load(ctx); err != nil {
		return err
	}
	c := d.read(ctx, from, new(atomic.Pointer[copyOf[T]]), d.Value())
	if c.err != nil {
		return c.err
	}
	return d.learn(c)
}

// repairStore looks at both places, and returns once the store has all that is known.
func (d *Document[T]) repairStore(ctx context.Context) (view[T], error) {
	v, err := d.look(ctx)
	if err != nil || d.gate.DryRun {
		return v, err
	}
	if v.stored.divergence(d.known.Load()) != "" || v.stored.outdated {
		v.stored, err = d.repair(ctx)
		if err != nil {
			return v, err
		}
	}
	if v.forked {
		return d.holdFork(ctx, v), nil
	}
	return v, nil
}

// repair looks again under the store's lock, since the copy that seemed to lack
// something may only have been read before another writer finished.
func (d *Document[T]) repair(ctx context.Context) (result *copyOf[T], _ error) {
	importing := d.gate.importing(ctx)
	var act Act
	var was Divergence
	_, err := d.gate.pass(&act, func(decide func(Difference) error) error {
		written, err := d.write(ctx, func(stored *copyOf[T], known *knowledge[T]) (*knowledge[T], error) {
			result = stored
			was = stored.divergence(known)
			if was == "" && !stored.outdated {
				return nil, ErrNoChange
			}
			difference := d.compare(&stored.value, &known.value)
			act.Record = d.repairRecord(was, importing, difference)
			if stored.lost() && act.Record.Operation == protocol.StateHealed {
				difference = slices.Concat(d.unread("store"), difference)
			}
			return known, decide(difference)
		})
		if err == nil {
			result = written
		}
		return err
	})
	if errors.Is(err, ErrNoChange) {
		return result, nil
	}
	if err == nil && act.Record.Operation == protocol.StateHealed {
		d.gate.countRepair(d.rules.Name, was, false)
	}
	return result, err
}

// repairRecord is empty for a repair that is only bookkeeping.
func (d *Document[T]) repairRecord(was Divergence, importing bool, difference Difference) audit.Record {
	healed := audit.Record{
		Operation: protocol.StateHealed,
		Detail:    fmt.Sprintf("the store's copy of %q was %s", d.rules.Name, was),
	}
	switch {
	case was == Damaged:
		return healed
	case was == "", d.rules.Harmless:
		return audit.Record{}
	case importing && len(difference) == 0:
		return audit.Record{}
	case importing:
		return audit.Record{Operation: protocol.DatabaseImport}
	}
	return healed
}

// unread is the part of a repair's difference that cannot be worked out: the lost copy may
// have been the only one with a block or a disable.
func (d *Document[T]) unread(place string) (difference Difference) {
	if d.rules.Compare != nil {
		difference.AddWidening(CopyUnread, string(d.rules.Name),
			"the %s's copy of %q could not be read, so any decision that it alone had is lost", place, d.rules.Name)
	}
	return difference
}

func (g *Gate) countRepair(name store.Name, was Divergence, inMirror bool) {
	g.Logger.Warn("stored data was rolled back, lost or damaged, and was repaired; if nobody restored anything, find out who changed it",
		"document", name, "was", was, "in_mirror", inMirror)
	g.repairs.Add(1)
}

// Repairs counts the copies that this process has put right.
func (g *Gate) Repairs() uint64 { return g.repairs.Load() }
