package state

import (
	"context"
	"errors"
	"time"

	"kacls/internal/state/replicas"
	"kacls/internal/state/store"
)

// verdict says whose the news in the mirror are. A repair may put back any kind of change,
// so this is where it is decided.
type verdict int

const (
	// rollback means that they are this deployment's own, and the store has lost them.
	rollback verdict = iota
	// likelyRollback is for news that were written before this process could watch.
	likelyRollback
	// likelyFork is for news that were written while it watched, and never seen in the store.
	likelyFork
	// fork means that another deployment, such as a clone of the machine, is known to write there.
	fork
)

func (d *Document[T]) judge(ctx context.Context, remembered *knowledge[T], v view[T]) (verdict, error) {
	if err := ctx.Err(); err != nil {
		return fork, err
	}
	if d.rules.Harmless || d.gate.importing(ctx) {
		return rollback, nil
	}
	forks, err := d.gate.Forks(ctx)
	if err != nil || len(forks) > 0 {
		return fork, err
	}
	watched := remembered != nil && !d.mirrorPredatesProcess(ctx)
	if !watched && errors.Is(v.stored.err, store.ErrDamaged) {
		return rollback, nil
	}
	if !watched {
		return likelyRollback, nil
	}
	wentBack, err := d.wentBack(remembered, v.stored)
	if wentBack {
		return rollback, err
	}
	return likelyFork, err
}

// mirrorPredatesProcess reports whether the mirror's copy was there before this process
// began. It may have come into view only since, as when its volume is mounted late.
func (d *Document[T]) mirrorPredatesProcess(ctx context.Context) bool {
	// A file's time comes from a coarser clock than ours.
	const coarseness = 20 * time.Millisecond
	mirror := d.mirror()
	if mirror == nil {
		return false
	}
	written, err := mirror.WrittenAt(ctx, d.rules.Name)
	return err == nil && written.Before(d.gate.began.Add(-coarseness))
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

// How long a likely verdict waits for a running replica that may know better. Each looks
// once a second.
const (
	// waitForRepair is for one that has seen the store go back.
	waitForRepair = 1500 * time.Millisecond
	// waitForVerdict is also for one that has seen a fork, and waits in its turn.
	waitForVerdict = waitForRepair + 2500*time.Millisecond
)

// waitForReplicas reports whether it has waited.
func (g *Gate) waitForReplicas(ctx context.Context, v verdict) bool {
	var wait time.Duration
	switch v {
	case likelyFork:
		wait = waitForRepair
	case likelyRollback:
		// A replica that is listed may be dead, and a start has many documents to read.
		g.waitsOnce.Do(func() { wait = waitForVerdict })
	case rollback, fork:
	}
	if wait == 0 || !replicas.In(g.Store).AnyRuns(ctx) {
		return false
	}
	select {
	case <-time.After(wait):
	case <-ctx.Done():
	}
	return true
}
