package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/core/blocks"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

func TestFirstStartTogetherOnAnEmptyDatabase(t *testing.T) {
	t.Parallel()
	s, url := site.New(t), database.Empty(t)
	replicas := site.NewReplicas(t, s, 2, site.DatabaseConfig(url)+"database_schema: made_by_the_first\n")
	var inits []*site.Process
	for _, r := range replicas {
		inits, r.Server = append(inits, site.Launch(t, r.Command(t, "keys", "init"))), site.Launch(t, r.Command(t, "serve"))
	}
	created := 0
	for _, p := range inits {
		if <-p.Exited; p.Err == nil {
			created++
		} else if !strings.Contains(p.Output(), "a keyring exists already") {
			t.Errorf("keys init lost the race with %v: %s", p.Err, p.Output())
		}
	}
	if created != 1 {
		t.Fatalf("%d commands made a keyring, want one", created)
	}
	for _, r := range replicas {
		// One that came before the keyring must say so, and trip over nothing else.
		tooEarly := func() bool { return strings.Contains(r.Server.Output(), "there is no keyring") }
		testkit.Eventually(t, "the replica serves or asks for a keyring", func() bool {
			return tooEarly() || strings.Contains(r.Server.Output(), "msg=serving")
		})
		if tooEarly() {
			r.Serve(t)
		}
	}
	site.WantKey(t, replicas[1].Unwrap(t, site.Doc, replicas[0].Wrap(t, site.Doc, site.DataKey)), site.DataKey)
	s.WantLogVerifies(t)
}

func TestReplicasActAsOne(t *testing.T) {
	t.Parallel()
	s, url := site.New(t), database.Empty(t)
	replicas := site.NewReplicas(t, s, 3, site.DatabaseConfig(url)+"rotate_every: 1d\naudit: {stdout: true}\n")
	s.Run(t, "keys", "init")
	s.AgePrimary(t, 2)
	d := s.Open(t)
	// Holding the keyring lets every replica find the rotation due before any makes it.
	testkit.Check(t, d.Keys.Note(t.Context(), func(*keyring.Ring) error {
		site.ServeTogether(t, replicas)
		waitForLockWaiters(t, url, func(n int) bool { return n == len(replicas) })
		return nil
	}))

	t.Run("a scheduled rotation happens once", func(t *testing.T) {
		waitForLockWaiters(t, url, func(n int) bool { return n == 0 })
		testkit.Check(t, d.Keys.Note(t.Context(), func(*keyring.Ring) error { return nil }))
		if versions, rotations := len(d.Keys.Ring().Versions), countOperation(s.Records(t), protocol.KeysRotate); versions != 3 || rotations != 1 {
			t.Errorf("there are %d versions and %d records of a rotation, want 3, the last staged, and 1", versions, rotations)
		}
	})

	var blob []byte
	t.Run("a new version's blob opens at once everywhere", func(t *testing.T) {
		for i, wrapper := range replicas {
			rotated, err := d.KeyOps.Rotate(t.Context(), "")
			testkit.Check(t, err)
			// A blob that names an unknown version makes this replica look before its time.
			unknown := wrapper.Wrap(t, site.Doc, site.DataKey)
			unknown[2] = 0x7f
			wrapper.Unwrap(t, site.Doc, unknown)
			blob = wrapper.Wrap(t, site.Doc, site.DataKey)
			for _, other := range slices.Delete(slices.Clone(replicas), i, i+1) {
				site.WantKey(t, other.Unwrap(t, site.Doc, blob), site.DataKey)
			}
			if got := blob[5]; got != byte(rotated.Version) {
				t.Errorf("the blob is under version %d, want %d", got, rotated.Version)
			}
		}
	})

	t.Run("disabling and blocking reach all", func(t *testing.T) {
		wantEverywhere := func(code protocol.Code) {
			for _, r := range replicas {
				testkit.Eventually(t, fmt.Sprintf("%s answers with %q", r.Address, code), func() bool { return r.Unwrap(t, site.Doc, blob).Refusal() == code })
			}
		}
		site.Block(t, d, blocks.Target{User: site.Alice})
		wantEverywhere(protocol.UserBlocked)
		version := d.Keys.Ring().Primary().ID
		_, err := d.KeyOps.Rotate(t.Context(), "")
		testkit.Check(t, err)
		testkit.Check(t, d.KeyOps.Disable(t.Context(), version))
		wantEverywhere(protocol.KeyDisabled)
	})

	t.Run("each record is copied once", func(t *testing.T) {
		records := s.Records(t)
		copiers := func() []site.Replica {
			return slices.DeleteFunc(slices.Clone(replicas), func(r site.Replica) bool { return !strings.Contains(r.Server.Output(), `{"time":`) })
		}
		wantCopiedOnce(t, replicas, records)
		if len(copiers()) != 1 {
			t.Fatalf("%d replicas send copies, want one", len(copiers()))
		}
		// Its last record, that of the stop, is the last that it sends.
		copiers()[0].Server.Stop(t)
		testkit.Check(t, d.Blocks.Lift(t.Context(), state.Author{}, blocks.Target{User: site.Alice}, "", ""))
		wantCopiedOnce(t, replicas, s.Records(t))
	})
	s.WantLogVerifies(t)
}

func waitForLockWaiters(t *testing.T, url string, enough func(int) bool) {
	t.Helper()
	testkit.Eventually(t, "the replicas have queued for the keyring, or are through", func() bool {
		time.Sleep(100 * time.Millisecond) // Each look costs a connection.
		return enough(database.Query[int](t, url, `SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'`)[0])
	})
}

func wantCopiedOnce(t *testing.T, replicas []site.Replica, records []auditlog.Entry) {
	t.Helper()
	for _, record := range records {
		copies := 0
		testkit.Eventually(t, "a copy of "+record.RequestID+" is out", func() bool {
			for _, r := range replicas {
				copies += strings.Count(r.Server.Output(), `"request_id":"`+record.RequestID)
			}
			return copies > 0
		})
		if copies > 1 {
			t.Errorf("%d copies of %+v", copies, record.Record)
		}
	}
}

func countOperation(records []auditlog.Entry, op protocol.Operation) int {
	return len(slices.DeleteFunc(slices.Clone(records), func(e auditlog.Entry) bool { return e.Operation != op }))
}
