package state

import (
	"context"
	"errors"
	"time"

	"kacls/internal/state/store"
)

// view is what one look at both places found.
type view[T any] struct {
	stored *copyOf[T]
	// mirrored is nil if there is no mirror.
	mirrored *copyOf[T]
	// forked is set if the mirror's copy has news of another deployment, which were not learned.
	forked bool
}

// Load takes up both copies, and writes nothing. It returns what is wrong with the
// store's copy, if the mirror or memory makes up for that.
func (d *Document[T]) Load(ctx context.Context) (Divergence, error) {
	v, err := d.look(ctx)
	if err != nil {
		return "", err
	}
	return v.stored.divergence(d.known.Load()), nil
}

// LoadStore is [Document.Load] for the store's copy alone.
func (d *Document[T]) LoadStore(ctx context.Context) error {
	return d.takeUp(ctx, d.read(ctx, d.gate.Store, &d.lastStored, d.Value()))
}

func (d *Document[T]) look(ctx context.Context) (view[T], error) {
	return d.lookAfter(ctx, d.known.Load())
}

// lookAfter takes what this process knew before the look, which is nil at its first.
func (d *Document[T]) lookAfter(ctx context.Context, remembered *knowledge[T]) (v view[T], _ error) {
	// The mirror is written second and read first. So whatever it has that the store
	// lacks is no mere race: the store went back, or somebody else wrote it.
	v.mirrored = d.readMirror(ctx)
	known := d.Value()
	if known == nil && v.mirrored.usable() {
		known = &v.mirrored.value
	}
	v.stored = d.read(ctx, d.gate.Store, &d.lastStored, known)

	if err := d.takeUp(ctx, v.stored); err != nil {
		if v.stored.lost() && v.mirrored.usable() {
			// The mirror's is the only copy.
			return v, d.learn(v.mirrored)
		}
		return v, err
	}
	if !v.mirrored.usable() {
		return v, nil
	}

	now := d.known.Load()
	news, err := d.addsTo(v.mirrored, now.value, now.digest)
	if err != nil && remembered != nil {
		// Whoever can write to the mirror must not be able to stop a running service.
		v.mirrored = &copyOf[T]{bytes: v.mirrored.bytes, decoded: time.Now(), err: err}
		d.lastMirrored.Store(v.mirrored)
		d.setMirrorErr(err)
		return v, nil
	}
	if err != nil || !news {
		return v, err
	}
	waited := false
	if remembered == nil && !d.rules.Harmless {
		waited = d.gate.deferToReplicas(ctx)
	}
	if waited {
		if err := ctx.Err(); err != nil {
			return v, err
		}
		return d.lookAfter(ctx, nil)
	}
	ours, err := d.isOurs(ctx, remembered, v.stored)
	if err != nil {
		return v, err
	}
	if !ours {
		v.forked = true
		return v, nil
	}
	return v, d.learn(v.mirrored)
}

// isOurs decides whether news in the mirror are this deployment's own, which the store
// has lost. Otherwise they are those of a fork, such as a clone of the machine.
func (d *Document[T]) isOurs(ctx context.Context, remembered *knowledge[T], stored *copyOf[T]) (bool, error) {
	if d.rules.Harmless || d.gate.importing(ctx) {
		return true, nil
	}
	if remembered == nil && errors.Is(stored.err, store.ErrDamaged) {
		return true, nil
	}
	forks, err := d.gate.Forks(ctx)
	if err != nil || len(forks) > 0 {
		return false, err
	}
	if remembered == nil {
		// A process that has just begun cannot know that the store did not go back.
		return true, nil
	}
	return d.wentBack(remembered, stored)
}

// wentBack reports whether the store has lost something that it had.
func (d *Document[T]) wentBack(remembered *knowledge[T], stored *copyOf[T]) (bool, error) {
	if remembered.blank {
		return errors.Is(stored.err, store.ErrDamaged), nil
	}
	if !stored.usable() {
		return true, nil
	}
	earlier := &copyOf[T]{value: remembered.value, digest: remembered.digest}
	return d.addsTo(earlier, stored.value, stored.digest)
}
