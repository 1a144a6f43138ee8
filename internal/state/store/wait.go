package store

import (
	"context"
	"fmt"
	"time"
)

const (
	// noticeAfter is how long a wait for another process passes in silence.
	noticeAfter = time.Second
	// LockPatience is the longest wait for another process. One that is suspended holds
	// its lock for as long as it lives.
	LockPatience = 30 * time.Second
	lockRetry    = 10 * time.Millisecond
)

type noticeKey struct{}

// WithWaitNotice has tell called with a sentence whenever a change has to wait long.
func WithWaitNotice(ctx context.Context, tell func(string)) context.Context {
	return context.WithValue(ctx, noticeKey{}, tell)
}

// WithoutWaitNotice reverses [WithWaitNotice].
func WithoutWaitNotice(ctx context.Context) context.Context {
	return WithWaitNotice(ctx, func(string) {})
}

// Lock is a store's lock on one document, which all processes share.
type Lock interface {
	// Try takes the lock if that can be done soon.
	Try(ctx context.Context) (taken bool, _ error)
	// Holder describes the process that has it, or is empty if that is not known.
	Holder(ctx context.Context) string
}

// WaitFor takes a lock. If it cannot, or not soon, it says who holds it.
func WaitFor(ctx context.Context, name Name, lock Lock) error {
	began := time.Now()
	holder := ""
	for {
		taken, err := lock.Try(ctx)
		if taken {
			return nil
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
		waited := time.Since(began)
		if ctx.Err() != nil || waited > LockPatience {
			return errHeld(ctx, name, lock)
		}
		if holder == "" && waited > noticeAfter {
			holder = holderOf(ctx, lock)
			notice(ctx, fmt.Sprintf("Waiting for %s, which is changing %q.", holder, name))
		}
		select {
		case <-time.After(lockRetry):
		case <-ctx.Done():
		}
	}
}

func notice(ctx context.Context, text string) {
	if tell, ok := ctx.Value(noticeKey{}).(func(string)); ok {
		tell(text)
	}
}

func holderOf(ctx context.Context, lock Lock) string {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if holder := lock.Holder(ctx); holder != "" {
		return holder
	}
	return "another process"
}

func errHeld(ctx context.Context, name Name, lock Lock) error {
	err := fmt.Errorf("%s holds the lock on %q; if it is suspended, resume it or end it", holderOf(ctx, lock), name)
	if ctx.Err() != nil {
		return fmt.Errorf("%w (%w)", err, ctx.Err())
	}
	return err
}
