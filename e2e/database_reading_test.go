package e2e

import (
	"log/slog"
	"testing"
	"time"

	"kacls/internal/backend/postgres"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/service"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
)

func TestLongReadingOutlastsABriefOutage(t *testing.T) {
	t.Parallel()
	const records = 600 // More than a page.
	relay := database.NewRelay(t, database.Empty(t))
	s, err := postgres.Open(t.Context(), postgres.Settings{URL: relay.URL})
	testkit.Check(t, err)
	defer s.Close()
	log := audit.NewLog(s.NewSink(), func() secret.Bytes { return secret.New(make([]byte, 32)) }, slog.New(slog.DiscardHandler))
	testkit.InParallel(t, records/10, func(t *testing.T, _ int) {
		for range 10 {
			testkit.Check(t, log.Append(audit.Record{Time: time.Now(), RequestID: service.NewRequestID()}))
		}
	})
	testkit.Check(t, log.Close())

	var seen int
	see := func() error {
		if seen++; seen%records == 1 {
			relay.Enter(database.RelayRefusing)
			time.AfterFunc(200*time.Millisecond, func() { relay.Enter(database.RelayPassing) })
		}
		return nil
	}
	testkit.Check(t, s.Scan(t.Context(), func(auditlog.Line) error { return see() }))
	testkit.Check(t, s.Search(t.Context(), auditlog.Query{}, func(*auditlog.Entry, []byte) error { return see() }))
	if seen != 2*records {
		t.Errorf("two readings of %d records saw %d", records, seen)
	}
}
