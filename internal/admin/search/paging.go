package search

import (
	"context"
	"reflect"
	"time"

	"kacls/internal/state/auditlog"
)

// Page is [Marking.Recent] for someone who waits. A filter that no index serves may have
// to read the whole log, so it goes back by ever longer periods until patience ends. It
// then returns what it has, and the time before which it has not looked.
func (m *Marking) Page(ctx context.Context, q auditlog.Query, before auditlog.Position, limit int, patience time.Duration) (found []auditlog.Entry, reached time.Time, err error) {
	if reflect.ValueOf(q.Details).IsZero() {
		found, err = m.Recent(ctx, q, before, limit)
		return found, time.Time{}, err
	}
	bounded, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	reached = time.Now()
	for _, end := range []time.Time{q.Until, before.Time} {
		if !end.IsZero() && end.Before(reached) {
			reached = end
		}
	}
	const shortest, longest = 10 * time.Minute, 10 * 365 * 24 * time.Hour
	for part, length := q, shortest; ; length *= 2 {
		last := length > longest || !reached.Add(-length).After(q.Since)
		if part.Since = reached.Add(-length); last {
			part.Since = q.Since
		}
		more, err := m.Recent(bounded, part, before, limit-len(found))
		if err != nil && bounded.Err() != nil && ctx.Err() == nil && length > shortest {
			return found, reached, nil
		}
		if found = append(found, more...); err != nil || last || len(found) == limit {
			return found, time.Time{}, err
		}
		reached, part.Until = part.Since, part.Since
	}
}
