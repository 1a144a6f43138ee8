package auditlog_test

import (
	"crypto/ed25519"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"testing"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
)

func followedLog(t testing.TB, s folder.Store) *audit.Log {
	log := audit.NewLog(s.NewSink(), func() secret.Bytes { return secret.New(make([]byte, 32)) }, slog.New(slog.DiscardHandler))
	t.Cleanup(func() { testkit.Check(t, log.Close()) })
	return log
}

// follower trusts the key that these tests sign with, and logs to out.
func follower(log auditlog.Archive, out io.Writer) auditlog.Follower {
	public := ed25519.PublicKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))[ed25519.SeedSize:])
	keys := func() auditlog.Keys { return auditlog.Keys{Current: []ed25519.PublicKey{public}} }
	return auditlog.Follower{Log: log, Keys: keys, Logger: slog.New(slog.NewTextHandler(out, nil))}
}

func TestFollowerGetsEachRecordOnceFromATime(t *testing.T) {
	t.Parallel()
	s, start := folder.New(t.TempDir()), time.Now()
	old, other, own := followedLog(t, s), followedLog(t, s), followedLog(t, s)
	write := func(log *audit.Log, minutes ...int) {
		for _, minute := range minutes {
			testkit.Check(t, log.Append(audit.Record{Time: start.Add(time.Duration(minute) * time.Minute), Reason: fmt.Sprint(minute)}))
		}
	}
	write(old, 0, 1)
	write(other, 2, 3, 4, 5, 6, 7, 8)
	write(own, 9)
	progress, err := follower(s, io.Discard).ProgressAt(t.Context(), start.Add(6*time.Minute))
	testkit.Check(t, err)
	records := follower(s, io.Discard).Subscribe("test")
	records.Except = own.Last()[0].Chain
	want := func(minutes ...string) {
		t.Helper()
		var got []string
		_, err := records.Follow(t.Context(), progress, func(batch auditlog.Batch) error {
			for r := range batch.Records(auditlog.Query{}) {
				got = append(got, r.Reason)
			}
			progress = batch.Progress
			return nil
		})
		testkit.Check(t, err)
		if slices.Sort(got); !slices.Equal(got, minutes) {
			t.Errorf("got %v, want %v", got, minutes)
		}
	}
	want("6", "7", "8")
	want()
	write(old, 10)
	write(followedLog(t, s), 11)
	want("10", "11")
}

// BenchmarkFollow is what one replica pays for a thousand requests at another.
func BenchmarkFollow(b *testing.B) {
	s := folder.New(b.TempDir())
	log := followedLog(b, s)
	for i := range 1000 {
		testkit.Check(b, log.Append(audit.Record{
			Time: time.Now(), RequestID: fmt.Sprintf("%024d", i), Operation: protocol.Unwrap, Outcome: audit.Allowed, User: "first.last@example.com",
			ResourceName: fmt.Sprintf("//googleapis.com/drive/files/%044d", i), Reason: "{client:'drive' op:'read'}", App: "drive", Role: "reader", IdentityProvider: "corp", KeyVersion: 1,
		}))
	}
	records := follower(s, io.Discard).Subscribe("test")
	for b.Loop() {
		_, err := records.Follow(b.Context(), nil, func(batch auditlog.Batch) error {
			if n := len(slices.Collect(batch.Records(auditlog.Query{Operations: []protocol.Operation{protocol.Unwrap}}))); n != 1000 {
				b.Fatalf("got %d records", n)
			}
			return nil
		})
		testkit.Check(b, err)
	}
}
