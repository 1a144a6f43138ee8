package state

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/store"
)

// Proposal is an act on one document.
type Proposal[T any] struct {
	Act
	// Edit changes a copy of the current value, and may add to the record. The result is
	// merged with that value, so what Edit merely removes comes back.
	Edit func(value *T, record *audit.Record) error
	// BeforeStore runs once the change is decided and its beginning recorded. Its error
	// stops the change. It must not alter the value, and may be nil.
	BeforeStore func(value *T) error
}

var errWentBack = errors.New("the stored state went back while it was being changed; try again")

// Change passes a proposal through the gate. No other process can write in between.
func (d *Document[T]) Change(ctx context.Context, p Proposal[T]) (Difference, error) {
	return d.gate.pass(&p.Act, func(decide func(Difference) error) error {
		// A repair is a change of its own, which no author's record may take the blame for.
		v, err := d.repairStore(ctx)
		if err != nil {
			return err
		}
		written, err := d.write(ctx, func(stored *copyOf[T], known *knowledge[T]) (*knowledge[T], error) {
			if stored.divergence(known) != "" && !d.gate.DryRun {
				return nil, errWentBack
			}
			return d.propose(&p, known, decide)
		})
		if err != nil {
			return err
		}
		v.stored = written
		d.afterStore(ctx, v)
		return nil
	})
}

func (d *Document[T]) propose(p *Proposal[T], known *knowledge[T], decide func(Difference) error) (*knowledge[T], error) {
	edited, err := d.codec.Merge(known.value, known.value)
	if err != nil {
		return nil, err
	}
	if err := p.Edit(&edited, &p.Record); err != nil {
		return nil, err
	}
	next, err := d.merge(known.value, edited)
	if err != nil {
		return nil, err
	}
	if err := decide(d.compare(&known.value, &next.value)); err != nil {
		return nil, err
	}
	if p.BeforeStore == nil {
		return next, nil
	}
	return next, p.BeforeStore(&next.value)
}

// Note is [Document.Change] for bookkeeping, which changes no decision and leaves no record.
func (d *Document[T]) Note(ctx context.Context, edit func(*T) error) error {
	_, err := d.Change(ctx, Proposal[T]{Edit: func(value *T, _ *audit.Record) error { return edit(value) }})
	return err
}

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

func (d *Document[T]) afterStore(ctx context.Context, v view[T]) {
	d.updateMirror(ctx, v)
	if d.whenStored != nil {
		d.whenStored(ctx)
	}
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

// write stores what choose returns, and is called inside the gate alone.
func (d *Document[T]) write(ctx context.Context, choose func(*copyOf[T], *knowledge[T]) (*knowledge[T], error)) (*copyOf[T], error) {
	var written *copyOf[T]
	err := d.gate.update(ctx, d.rules.Name, func(old []byte) ([]byte, error) {
		stored := d.decode(ctx, old, &d.lastStored, d.Value())
		if err := d.takeUp(ctx, stored); err != nil {
			return nil, err
		}
		next, err := choose(stored, d.known.Load())
		if err != nil {
			return nil, err
		}
		if errors.Is(stored.err, store.ErrDamaged) {
			if _, err := d.setAside(ctx, d.gate.Store, old); err != nil {
				return nil, err
			}
		}
		written, err = d.encode(next)
		return written.bytes, err
	})
	if err != nil {
		return nil, err
	}
	d.lastStored.Store(written)
	return written, d.learn(written)
}

func (d *Document[T]) encode(k *knowledge[T]) (*copyOf[T], error) {
	encoded, err := d.codec.Encode(k.value)
	return &copyOf[T]{bytes: encoded, decoded: time.Now(), value: k.value, digest: k.digest}, err
}

// update takes no lock in a dry run, which the gate stops before it returns any bytes.
func (g *Gate) update(ctx context.Context, name store.Name, change func(old []byte) ([]byte, error)) error {
	if !g.DryRun {
		return g.Store.Update(ctx, name, change)
	}
	old, err := g.Store.Get(ctx, name)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	_, err = change(old)
	return err
}

// Replacement is an act that begins a document anew.
type Replacement[T any] struct {
	Act
	// Choose returns the new value. old is what is stored now, or nil.
	Choose func(old []byte, record *audit.Record) (T, error)
	// BeforeStore is as in [Proposal].
	BeforeStore func(value *T) error
}

// Replaced says what a replacement did.
type Replaced struct {
	Difference Difference
	// SetAside is the name under which the store keeps what it had, if it had anything.
	SetAside store.Name
}

// Replace is for a document of which no copy is usable. Only an operator's decision may
// lead here.
func (d *Document[T]) Replace(ctx context.Context, r Replacement[T]) (replaced Replaced, err error) {
	r.makesAuditKey = !d.sealedByKeyring
	replaced.Difference, err = d.gate.pass(&r.Act, func(decide func(Difference) error) error {
		var written *copyOf[T]
		err := d.gate.update(ctx, d.rules.Name, func(old []byte) ([]byte, error) {
			next, err := d.choose(&r, old, decide)
			if err != nil {
				return nil, err
			}
			replaced.SetAside, err = d.setAside(ctx, d.gate.Store, old)
			if err != nil {
				return nil, err
			}
			written, err = d.encode(next)
			return written.bytes, err
		})
		if err != nil {
			return err
		}
		d.known.Store(&knowledge[T]{value: written.value, digest: written.digest})
		d.replaceMirror(ctx, written)
		if d.whenStored != nil {
			d.whenStored(ctx)
		}
		return nil
	})
	return replaced, err
}

func (d *Document[T]) choose(r *Replacement[T], old []byte, decide func(Difference) error) (*knowledge[T], error) {
	value, err := r.Choose(old, &r.Record)
	if err != nil {
		return nil, err
	}
	next, err := d.merge(value, value)
	if err != nil {
		return nil, err
	}
	if err := decide(d.compare(new(T), &next.value)); err != nil {
		return nil, err
	}
	if r.BeforeStore == nil {
		return next, nil
	}
	return next, r.BeforeStore(&next.value)
}

// setAside keeps bytes that are about to be replaced: they are evidence, and with
// another key they may still open.
func (d *Document[T]) setAside(ctx context.Context, place store.Documents, old []byte) (store.Name, error) {
	if old == nil {
		return "", nil
	}
	digest := sha256.Sum256(old)
	name := store.Name(fmt.Sprintf("%s-set-aside-%x", d.rules.Name, digest[:4]))
	return name, place.Update(ctx, name, func([]byte) ([]byte, error) { return old, nil })
}

func (g *Gate) countRepair(name store.Name, was Divergence, inMirror bool) {
	g.Logger.Warn("stored data was rolled back, lost or damaged, and was repaired; if nobody restored anything, find out who changed it",
		"document", name, "was", was, "in_mirror", inMirror)
	g.repairs.Add(1)
}

// Repairs counts the copies that this process has put right.
func (g *Gate) Repairs() uint64 { return g.repairs.Load() }
