package replicas_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/base/schedule"
	"kacls/internal/state/replicas"
	"kacls/internal/testkit"
)

func TestAwaitEndsWhenEachHasFollowedOrFallenSilent(t *testing.T) {
	current := replicas.Replica{Format: 3, AuditKey: []byte("old")}
	for name, c := range map[string]struct {
		replica replicas.Replica
		// It announces itself for so long, and follows after so long.
		lives, follows  time.Duration
		atLeast, atMost time.Duration
		want            string
	}{
		"follows late":  {current, time.Hour, 40 * time.Second, 40 * time.Second, 42 * time.Second, "[] <nil>"},
		"never follows": {current, time.Hour, time.Hour, time.Minute, 61 * time.Second, `["r"] have not followed`},
		"was killed":    {current, 0, time.Hour, replicas.SilentAfter, replicas.SilentAfter + time.Second, "[] <nil>"},
		"is older":      {replicas.Replica{Access: map[string]string{"admins": "x"}}, time.Hour, time.Hour, 5 * time.Second, 6 * time.Second, "[r] <nil>"},
	} {
		t.Run(name, func(t *testing.T) {
			testkit.OnSimulatedClock(t, func(t *testing.T) {
				list := replicas.In(folder.Documents{Dir: t.TempDir()})
				began := time.Now()
				testkit.Check(t, list.Announce(t.Context(), "r", c.replica))
				chores := schedule.New(slog.New(slog.DiscardHandler))
				defer chores.Stop()
				chores.Every("announce", time.Second, time.Second, func(ctx context.Context) error {
					if time.Since(began) >= c.lives {
						return nil
					}
					if time.Since(began) >= c.follows {
						c.replica.AuditKey = []byte("new")
					}
					return list.Announce(ctx, "r", c.replica)
				})

				unconfirmed, err := list.Await(t.Context(), func(r replicas.Replica) bool { return string(r.AuditKey) == "new" })
				took := time.Since(began)
				if got := fmt.Sprint(unconfirmed, err); !strings.Contains(got, c.want) || took < c.atLeast || took > c.atMost {
					t.Errorf("got %s after %v", got, took)
				}
			})
		})
	}
}

func TestUnconfirmedOutlastsEntriesThatAnOlderReleaseStrips(t *testing.T) {
	testkit.OnSimulatedClock(t, func(t *testing.T) {
		list := replicas.In(folder.Documents{Dir: t.TempDir()})
		stripped := replicas.Replica{Access: map[string]string{"admins": "x"}}
		testkit.Check(t, list.Announce(t.Context(), "older", stripped))
		testkit.Check(t, list.Announce(t.Context(), "current", stripped))
		var replica sync.WaitGroup
		defer replica.Wait()
		replica.Go(func() {
			// It puts its entry back, and is stripped again before the last look.
			for _, entry := range []replicas.Replica{{Format: 3}, stripped} {
				time.Sleep(time.Second)
				if err := list.Announce(t.Context(), "current", entry); err != nil {
					t.Error(err)
				}
			}
		})

		names, err := list.Unconfirmed(t.Context(), func(r replicas.Replica) bool { return !r.IsOlder() })
		if got := fmt.Sprint(names, err); got != "[older] <nil>" {
			t.Errorf("got %s", got)
		}
	})
}
