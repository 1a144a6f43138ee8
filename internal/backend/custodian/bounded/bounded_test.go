package bounded_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"kacls/internal/backend/custodian/bounded"
)

func TestHungCallsAreLimitedAndLeftBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var started atomic.Int32
		slots, release := make(bounded.Slots, 2), make(chan struct{})
		call := func(context.Context) (int32, error) {
			n := started.Add(1)
			<-release
			return n, nil
		}
		for range 10 {
			if _, err := bounded.Do(t.Context(), slots, call); !errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("got %v, want the deadline", err)
			}
		}
		close(release)
		if n, err := bounded.Do(t.Context(), slots, call); n != 3 || err != nil {
			t.Errorf("got call %d, %v; want the third, after two that hung", n, err)
		}
	})
}
