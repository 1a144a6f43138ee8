package limits_test

import (
	"crypto/ed25519"
	"log/slog"
	"testing"
	"time"

	"kacls/internal/app/limits"
	"kacls/internal/backend/folder"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/core/tally"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
)

func TestRecountReadsThePast(t *testing.T) {
	t.Parallel()
	stored := folder.New(t.TempDir())
	quiet := slog.New(slog.DiscardHandler)
	seed := make([]byte, ed25519.SeedSize)
	log := audit.NewLog(stored.NewSink(), func() secret.Bytes { return secret.New(seed) }, quiet)
	defer log.Close()
	opening := audit.Record{
		Time: time.Now(), Operation: protocol.Unwrap, Outcome: audit.Allowed,
		User: "alice@example.com", ResourceName: "first",
	}
	testkit.Check(t, log.Append(opening))

	public := ed25519.PublicKey(ed25519.NewKeyFromSeed(seed)[ed25519.SeedSize:])
	keys := func() auditlog.Keys { return auditlog.Keys{Current: []ed25519.PublicKey{public}} }
	settings := &service.Settings{Openings: tally.Limits{{Name: "mass", Resources: 1, Per: time.Hour, Action: tally.Refuse}}}
	counts := tally.New()
	limits.New(limits.Parts{
		Follower:    auditlog.Follower{Log: stored, Keys: keys, Logger: quiet},
		Tally:       counts,
		Settings:    func() *service.Settings { return settings },
		LastWritten: log.Last,
		Logger:      quiet,
	}).Recount(t.Context())

	opening.ResourceName = "second"
	if _, refusing := counts.Admit(settings.Openings, &opening); refusing == nil {
		t.Error("the first request after a recount has a fresh count")
	}
}
