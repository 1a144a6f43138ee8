package state

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"kacls/internal/core/audit"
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

func (d *Document[T]) afterStore(ctx context.Context, v view[T]) {
	d.updateMirror(ctx, v)
	if d.whenStored != nil {
		d.whenStored(ctx)
	}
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
	generation := d.keyGeneration()
	encoded, err := d.codec.Encode(k.value)
	return &copyOf[T]{bytes: encoded, decoded: time.Now(), generation: generation, value: k.value, digest: k.digest}, err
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
