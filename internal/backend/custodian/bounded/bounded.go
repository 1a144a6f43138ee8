// Package bounded keeps calls to a custodian that hangs from piling up, and from
// holding their callers.
package bounded

import (
	"context"
	"fmt"
	"time"
)

const (
	// Patience ends the wait of a caller that has set no deadline.
	Patience = 30 * time.Second
	// RemoteCalls is the number of slots for a custodian across a network.
	RemoteCalls = 128
)

// Slots limits how many calls run at once, counting those that their callers
// have given up on. Its capacity is the limit.
type Slots chan struct{}

// Do runs call in a goroutine, and returns when it does or when ctx ends. It is for
// code that may hang: a C library, or a client that waits on a lock of its own.
// Since call may outlive Do, it must not use memory that the caller will change.
func Do[T any](ctx context.Context, slots Slots, call func(context.Context) (T, error)) (T, error) {
	var none T
	if err := ctx.Err(); err != nil {
		return none, err
	}
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	select {
	case slots <- struct{}{}:
	case <-ctx.Done():
		return none, fmt.Errorf("earlier calls with this key have not ended: %w", ctx.Err())
	}
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		defer func() { <-slots }()
		value, err := call(ctx)
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
		return none, fmt.Errorf("the call with this key got no answer in time: %w", ctx.Err())
	}
}
