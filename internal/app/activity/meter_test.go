package activity_test

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"kacls/internal/app/activity"
	"kacls/internal/backend/folder"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
)

func TestTotalsOfTwoProcessesSurviveAnOutage(t *testing.T) {
	t.Parallel()
	documents := folder.Documents{Dir: filepath.Join(t.TempDir(), "data")}
	first, second := activity.NewMeter(documents), activity.NewMeter(documents)
	save := func(m *activity.Meter) error {
		return errors.Join(m.SaveUsage(t.Context()), m.SaveTraffic(t.Context()))
	}
	hour := time.Now().UTC().Truncate(time.Hour)
	first.Note(&audit.Record{Time: hour.Add(time.Minute), Operation: protocol.Wrap, Outcome: audit.Allowed, KeyVersion: 1})
	first.Note(&audit.Record{Time: hour.Add(-activity.TrafficPeriod - time.Hour), Operation: protocol.Wrap, Outcome: audit.Allowed})
	second.Note(&audit.Record{Time: hour, Operation: protocol.Unwrap, Outcome: audit.Allowed, KeyVersion: 1})
	second.Note(&audit.Record{Time: hour, Operation: protocol.Unwrap, Outcome: audit.Refused, Refusal: protocol.KeyDisabled})
	if save(first) == nil {
		t.Fatal("saved into a folder that does not exist")
	}
	if err := errors.Join(os.Mkdir(documents.Dir, 0o700), save(first), save(second), save(first)); err != nil {
		t.Fatal(err)
	}

	usage, err := second.Usage(t.Context())
	if err != nil || len(usage.LastUsed) != 1 || !usage.LastUsed[1].Equal(hour.Add(time.Minute)) {
		t.Errorf("got %v, %v", usage, err)
	}
	traffic, err := second.Traffic(t.Context())
	counts := traffic.Hours[hour]
	if err != nil || len(traffic.Hours) != 1 || counts == nil {
		t.Fatalf("got %v, %v", traffic, err)
	}
	if !maps.Equal(counts.Outcomes, map[audit.Outcome]uint64{audit.Allowed: 2, audit.Refused: 1}) || counts.Refusals[protocol.KeyDisabled] != 1 {
		t.Errorf("got %+v", counts)
	}
}
