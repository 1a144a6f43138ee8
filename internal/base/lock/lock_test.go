package lock

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAWaiterGetsTheLockOrGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m Mutex
		if err := m.Lock(t.Context()); err != nil {
			t.Fatal(err)
		}
		brief, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := m.Lock(brief); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("a second caller got %v, want the deadline's error", err)
		}

		start := time.Now()
		time.AfterFunc(time.Minute, m.Unlock)
		if err := m.Lock(t.Context()); err != nil {
			t.Fatal(err)
		}
		if waited := time.Since(start); waited != time.Minute {
			t.Errorf("a third caller waited %v, want the minute until the first unlocked", waited)
		}
	})
}

func TestUnlockingAFreeMutexPanics(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("no panic")
		}
	}()
	new(Mutex).Unlock()
}

func TestEachKeyHasItsOwnLock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var locks Set[string]
		lock := func(key string) (func(), error) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			return locks.Lock(ctx, key)
		}
		unlock, err := lock("a")
		if err != nil {
			t.Fatal(err)
		}
		if _, err := lock("b"); err != nil {
			t.Errorf("another key: %v", err)
		}
		if _, err := lock("a"); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the same key: got %v, want the deadline's error", err)
		}
		unlock()
		if _, err := lock("a"); err != nil {
			t.Errorf("the same key, unlocked: %v", err)
		}
	})
}
