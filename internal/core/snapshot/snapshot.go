// Package snapshot decides how long requests may go by a copy of the stored state
// that this process holds in memory.
package snapshot

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// TrustedFor is how long a snapshot is used while the store cannot be followed,
	// although a key may have been disabled or a user blocked since.
	TrustedFor = 15 * time.Minute
	// RefreshDeadline is the one deadline of a look at the store. It has room for a
	// root key that is slow to answer.
	RefreshDeadline = 30 * time.Second
	// freshFor is how long a look at the store stands for its present state.
	freshFor = 5 * time.Second
	// requestPatience is how long a request waits for a look. The look goes on without it.
	requestPatience = 4 * time.Second
)

// ErrBehind means that the store's state and this process's may differ.
var ErrBehind = errors.New("this process cannot follow the store")

// Tracker knows how current one snapshot is. It is safe for concurrent use.
type Tracker struct {
	sync func(context.Context) error
	last atomic.Pointer[outcome]

	mu sync.Mutex
	// next is the look that begins when the one in progress ends.
	next    *look
	looking bool
}

// outcome is how the last look ended, and when one last succeeded.
type outcome struct {
	ended     time.Time
	succeeded time.Time
	err       error
}

type look struct {
	done chan struct{}
	err  error
}

// NewTracker takes the function that brings the snapshot up to date.
func NewTracker(sync func(context.Context) error) *Tracker {
	t := &Tracker{sync: sync}
	t.last.Store(&outcome{succeeded: time.Now()})
	return t
}

// Refresh waits for a look that begins after the call. A crowd shares one.
func (t *Tracker) Refresh(ctx context.Context) error {
	l := t.joinNextLook()
	select {
	case <-l.done:
		return l.err
	case <-ctx.Done():
		return fmt.Errorf("%w: waiting for it or for the root key: %w", ErrBehind, ctx.Err())
	}
}

// RefreshForRequest is [Tracker.Refresh] for a caller who cannot wait long.
func (t *Tracker) RefreshForRequest(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, requestPatience)
	defer cancel()
	return t.Refresh(ctx)
}

// Fresh returns nil if the store was just seen to agree with the snapshot.
func (t *Tracker) Fresh(ctx context.Context) error {
	last := t.last.Load()
	if time.Since(last.ended) < freshFor {
		return last.err
	}
	return t.RefreshForRequest(ctx)
}

// Trusted returns nil if the store was seen to agree within [TrustedFor].
func (t *Tracker) Trusted(ctx context.Context) error {
	if time.Since(t.last.Load().succeeded) <= TrustedFor {
		return nil
	}
	return t.Fresh(ctx)
}

func (t *Tracker) joinNextLook() *look {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.next == nil {
		t.next = &look{done: make(chan struct{})}
	}
	if !t.looking {
		t.looking = true
		go t.lookWhileAsked()
	}
	return t.next
}

func (t *Tracker) lookWhileAsked() {
	for {
		l := t.takeNextLook()
		if l == nil {
			return
		}
		l.err = t.lookOnce()
		close(l.done)
	}
}

func (t *Tracker) takeNextLook() *look {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.next
	t.next = nil
	t.looking = l != nil
	return l
}

func (t *Tracker) lookOnce() error {
	// Nobody's cancellation ends it, since others share the result.
	ctx, cancel := context.WithTimeout(context.Background(), RefreshDeadline)
	defer cancel()
	err := t.sync(ctx)
	now := time.Now()
	if err == nil {
		t.last.Store(&outcome{ended: now, succeeded: now})
		return nil
	}
	err = fmt.Errorf("%w: %w", ErrBehind, err)
	t.last.Store(&outcome{ended: now, succeeded: t.last.Load().succeeded, err: err})
	return err
}
