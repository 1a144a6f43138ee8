package evidence

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// Pruner applies retention to one service's log.
type Pruner struct {
	Log    auditlog.Archive
	Keys   func() auditlog.Keys
	Record func(audit.Record) error
}

// Prune removes the parts of the audit log that are older than age, and returns
// their names.
func (p Pruner) Prune(ctx context.Context, age time.Duration) ([]string, error) {
	return p.pruneAsOf(ctx, time.Now().UTC().Truncate(time.Second), age)
}

func (p Pruner) pruneAsOf(ctx context.Context, at time.Time, age time.Duration) ([]string, error) {
	if age < audit.MinRetention {
		return nil, errors.New("records are kept for a day at least; write 1d or more")
	}
	return Prune(ctx, p.Log, p.Keys(), at.Add(-age), p.recordRemoval)
}

func (p Pruner) recordRemoval(pruned *audit.Pruned, names []string) error {
	detail := fmt.Sprintf("removing %d files or partitions, up to %s", len(names), names[len(names)-1])
	record := audit.Record{Operation: protocol.AuditPrune, Pruned: pruned, Detail: detail}
	err := p.Record(record)
	f, inFolder := p.Log.(folder.Store)
	if err == nil || !inFolder {
		return err
	}
	// The record must come first, even on the full disk that the removal is to cure.
	reserveErr := f.SpendReserve()
	if reserveErr != nil {
		return err
	}
	return p.Record(record)
}

// Hourly returns the chore that prunes once an hour. It goes by the last time
// that Google has confirmed: one boot with the clock years ahead would otherwise
// take the whole log.
func (p Pruner) Hourly(
	confirmedTime func() (time.Time, bool), retention func() time.Duration,
) func(context.Context) error {
	var (
		ran time.Time
		err error
	)
	return func(ctx context.Context) error {
		confirmed, ok := confirmedTime()
		age := retention()
		if age == 0 || !ok {
			return nil
		}
		if time.Since(ran) >= time.Hour {
			ran = time.Now()
			_, err = p.pruneAsOf(ctx, confirmed, age)
		}
		return err
	}
}
