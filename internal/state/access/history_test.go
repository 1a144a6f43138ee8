package access

import (
	"context"
	"log/slog"
	"testing"

	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
)

// endlessLog has some records, the newest first, and behind them more than can be read.
type endlessLog struct {
	auditlog.Archive
	records []audit.Record
}

func (l *endlessLog) Recent(ctx context.Context, _ auditlog.Query, _ auditlog.Position, _ int) ([]auditlog.Entry, error) {
	if len(l.records) == 0 {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	newest := l.records[0]
	l.records = l.records[1:]
	return []auditlog.Entry{{Record: newest}}, nil
}

func TestRecallInALogTooLongToRead(t *testing.T) {
	leeway := func(text string) map[string]jsontext.Value {
		return map[string]jsontext.Value{"clock_leeway": jsontext.Value(`"` + text + `"`)}
	}
	file := Settings{Values: leeway("2s")}
	older := audit.Record{Operation: protocol.ServiceStart, RequestID: "older", Access: leeway("1s")}
	unstored := audit.Record{Operation: protocol.ServiceStart, Access: file.Values, AccessSerial: new(uint64)}
	const changed = "clock_leeway changed from 1s to 2s"
	for name, c := range map[string]struct {
		stored  contents
		records []audit.Record
		want    string
	}{
		"an ordinary start":         {stored: contents{Serial: 3, Settings: file}},
		"nothing to go by":          {want: "clock_leeway set to 2s"},
		"an upgrade":                {records: []audit.Record{older}, want: changed},
		"a start that is retried":   {stored: contents{Serial: 3, Settings: file}, records: []audit.Record{unstored, older}, want: changed},
		"a record already taken up": {stored: contents{Serial: 3, Settings: file, OlderRecord: "older"}, records: []audit.Record{older}},
	} {
		t.Run(name, func(t *testing.T) {
			testkit.OnSimulatedClock(t, func(t *testing.T) {
				gate := state.NewGate(state.Parts{Logger: slog.New(slog.DiscardHandler)})
				keeper := NewKeeper(gate, &endlessLog{records: c.records})
				before := keeper.recall(t.Context(), &c.stored, file)
				if got := Compare(before.settings, file).String(); got != c.want {
					t.Errorf("got %q, want %q", got, c.want)
				}
			})
		})
	}
}
