package search

import (
	"context"
	"log/slog"
	"slices"
	"testing"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
)

// endless takes for ever to read what is older than a time.
type endless struct {
	auditlog.Archive
	from time.Time
}

func (e endless) Recent(ctx context.Context, q auditlog.Query, before auditlog.Position, limit int) ([]auditlog.Entry, error) {
	if q.Since.Before(e.from) {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return e.Archive.Recent(context.WithoutCancel(ctx), q, before, limit)
}

func TestPageSaysHowFarItCameAndTheNextGoesOn(t *testing.T) {
	const day = 24 * time.Hour
	store, now := folder.New(t.TempDir()), time.Now()
	log := audit.NewLog(store.NewSink(), func() secret.Bytes { return secret.New(make([]byte, 32)) }, slog.New(slog.DiscardHandler))
	for _, age := range []time.Duration{9000 * day, 30 * day, time.Hour, -time.Hour} {
		testkit.Check(t, log.Append(audit.Record{Time: now.Add(-age), RequestID: age.String(), App: "drive"}))
	}
	testkit.Check(t, log.Close())
	page := func(from auditlog.Archive, before time.Time, limit int, patience time.Duration, want ...string) time.Time {
		t.Helper()
		found, reached, err := (&Marking{Log: from}).Page(t.Context(), auditlog.Query{Details: auditlog.Details{Apps: []string{"drive"}}}, auditlog.Position{Time: before}, limit, patience)
		if err != nil || !slices.EqualFunc(found, want, func(e auditlog.Entry, id string) bool { return e.RequestID == id }) {
			t.Fatalf("got %+v, %v; want %v", found, err, want)
		}
		return reached
	}
	reached := page(endless{store, now.Add(-day)}, time.Time{}, 9, time.Millisecond, "-1h0m0s", "1h0m0s")
	if reached.Before(now.Add(-day)) {
		t.Fatalf("it claims to have looked as far as %v", reached)
	}
	if !page(store, reached, 9, time.Hour, "720h0m0s", "216000h0m0s").IsZero() || !page(store, reached, 1, time.Hour, "720h0m0s").IsZero() {
		t.Error("a page that is full, or the last, claims to have stopped early")
	}
}
