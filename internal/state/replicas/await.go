package replicas

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

const (
	// awaitPatience has room for a replica whose root key is slow.
	awaitPatience = time.Minute
	// olderFollowIn is how long a replica of an older release takes at most for one look at the
	// keyring, if that succeeds.
	olderFollowIn = 5 * time.Second
	// confirmWithin is ample for a replica to look at the store and announce itself, both of
	// which it does each second.
	confirmWithin = 4 * time.Second
	lookEvery     = 100 * time.Millisecond
)

// Unconfirmed names, in order, the running replicas that do not confirm something within a
// few seconds. One look would not do: an entry lags behind its replica, and an older release
// strips the others' entries whenever it writes its own.
func (l List) Unconfirmed(ctx context.Context, confirms func(Replica) bool) ([]string, error) {
	began := time.Now()
	confirmed := map[string]bool{}
	for {
		running, err := l.Running(ctx)
		if err != nil {
			return nil, err
		}
		var names []string
		for _, name := range slices.Sorted(maps.Keys(running)) {
			if confirms(running[name]) {
				confirmed[name] = true
			}
			if !confirmed[name] {
				names = append(names, name)
			}
		}
		if names == nil || time.Since(began) > confirmWithin {
			return names, nil
		}
		select {
		case <-time.After(lookEvery):
		case <-ctx.Done():
			return nil, fmt.Errorf("waiting for the replicas %q: %w", names, ctx.Err())
		}
	}
}

// Await returns once every running replica has followed a change. One that has fallen
// silent counts as stopped. One of an older release cannot tell, so it is given time, and
// is named in the result.
func (l List) Await(ctx context.Context, hasFollowed func(Replica) bool) (unconfirmed []string, _ error) {
	began := time.Now()
	// By our own clock, since theirs may differ.
	lastSign := map[string]time.Time{}
	lastSeen := map[string]time.Time{}
	for {
		running, err := l.Running(ctx)
		if err != nil {
			return nil, err
		}
		var behind []string
		unconfirmed = nil
		for _, name := range slices.Sorted(maps.Keys(running)) {
			r := running[name]
			if !r.Seen.Equal(lastSeen[name]) {
				lastSeen[name] = r.Seen
				lastSign[name] = time.Now()
			}
			switch {
			case r.IsOlder():
				unconfirmed = append(unconfirmed, name)
			case !hasFollowed(r) && time.Since(lastSign[name]) < SilentAfter:
				behind = append(behind, name)
			}
		}
		olderHadTime := unconfirmed == nil || time.Since(began) > olderFollowIn
		if behind == nil && olderHadTime {
			return unconfirmed, nil
		}
		if time.Since(began) > awaitPatience {
			return nil, fmt.Errorf("the replicas %q have not followed within %v; see their /readyz, or stop them", behind, awaitPatience)
		}
		select {
		case <-time.After(lookEvery):
		case <-ctx.Done():
			return nil, fmt.Errorf("waiting for the replicas %q: %w", behind, ctx.Err())
		}
	}
}
