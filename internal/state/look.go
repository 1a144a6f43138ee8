package state

import (
	"context"
	"fmt"
	"time"
)

// view is what one look at both places found.
type view[T any] struct {
	stored *copyOf[T]
	// mirrored is nil if there is no mirror.
	mirrored *copyOf[T]
	// news is set if the mirror's copy has something that neither the store nor memory had.
	news bool
	// forked is set if that is another deployment's, and so was not learned.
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
	remembered := d.known.Load()
	v, err := d.readBoth(ctx, remembered)
	if err != nil || !v.news {
		return v, err
	}
	verdict, err := d.judge(ctx, remembered, v)
	if err != nil {
		return v, err
	}
	waited := d.gate.waitForReplicas(ctx, verdict)
	if waited {
		v, err = d.readBoth(ctx, remembered)
		if err != nil || !v.news {
			return v, err
		}
		verdict, err = d.judge(ctx, remembered, v)
		if err != nil {
			return v, err
		}
	}
	if verdict == fork || verdict == likelyFork {
		v.forked = true
		return v, nil
	}
	return v, d.learn(v.mirrored)
}

// readBoth takes up the store's copy. remembered is what this process knew before the
// look, and is nil at its first.
func (d *Document[T]) readBoth(ctx context.Context, remembered *knowledge[T]) (v view[T], err error) {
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
			return v, d.learnOnlyCopy(ctx, v.mirrored, err)
		}
		return v, err
	}
	if !v.mirrored.usable() {
		return v, nil
	}

	now := d.known.Load()
	v.news, err = d.addsTo(v.mirrored, now.value, now.digest)
	if err != nil && remembered != nil {
		// Whoever can write to the mirror must not be able to stop a running service.
		v.mirrored = &copyOf[T]{bytes: v.mirrored.bytes, decoded: time.Now(), err: err}
		d.lastMirrored.Store(v.mirrored)
		d.setMirrorErr(err)
		return v, nil
	}
	return v, err
}

// learnOnlyCopy takes the mirror's copy in the place of the store's, which is lost.
func (d *Document[T]) learnOnlyCopy(ctx context.Context, mirrored *copyOf[T], loss error) error {
	// Without the keyring, the list of forks cannot be read.
	if !d.sealedByKeyring {
		return d.learn(mirrored)
	}
	forks, err := d.gate.Forks(ctx)
	if err != nil {
		return err
	}
	if len(forks) > 0 {
		return fmt.Errorf("%w. The mirror's copy is not used, as it may be a clone's; see `kacls fork list`", loss)
	}
	return d.learn(mirrored)
}
