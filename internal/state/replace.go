package state

import (
	"context"

	"kacls/internal/core/audit"
	"kacls/internal/state/store"
)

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
