package evidence_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/app/evidence"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

func TestReportNamesWhatItCovered(t *testing.T) {
	withHistory(t, "with a retired key and one that never signed", func(h *history) {
		first := time.Now()
		check(h, write(h.service, audit.Record{}))
		time.Sleep(day)
		keys := h.retire()
		want := strings.Fields(keys.String())
		keys.Current = append(keys.Current, publicOf(seedOf(3)))
		var saved evidence.Saved
		for range 2 {
			line, err := evidence.Checkpoint(h.Context(), h, keys, otherSeed, time.Now())
			check(h, err)
			check(h, saved.ReadCheckpoints(line, keys))
			time.Sleep(time.Hour)
		}
		var visited uint64
		report, err := evidence.VerifyEach(h.Context(), h, keys, saved, func(*auditlog.Entry, []byte) error { visited++; return nil })
		check(h, err)
		if !report.Period.First.Truncate(time.Second).Equal(first) || !report.Period.Last.Truncate(time.Second).Equal(first.Add(day)) || !slices.Equal(report.Keys, want) || visited != report.Records ||
			report.Checkpoints != 2 || !report.Checkpointed.First.Equal(first.Add(day)) || !report.Checkpointed.Last.Equal(first.Add(day+time.Hour)) {
			h.Errorf("got %+v after %d records", report.Coverage, visited)
		}
	})
}
