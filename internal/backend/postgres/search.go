package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// conditions builds a WHERE clause. Values travel as parameters alone.
type conditions struct {
	sql  []string
	args []any
}

// add takes a clause with %[n]s for its nth value.
func (c *conditions) add(wanted bool, clause string, values ...any) {
	if !wanted {
		return
	}
	var marks []any
	for _, value := range values {
		c.args = append(c.args, value)
		marks = append(marks, fmt.Sprintf("$%d", len(c.args)))
	}
	c.sql = append(c.sql, fmt.Sprintf(clause, marks...))
}

func conditionsOf(q *auditlog.Query) *conditions {
	c := &conditions{sql: []string{"true"}}
	for _, wanted := range q.Conditions() {
		switch wanted.Member {
		case "user":
			anyOf(c, "user_key", wanted.AnyOf, keyOf)
		case "resource_name":
			anyOf(c, "resource_key", wanted.AnyOf, keyOf)
		case "request_id", "operation", "outcome", "refusal":
			anyOf(c, wanted.Member, wanted.AnyOf, storable)
		}
	}
	c.add(q.WouldRefuse, "would_refuse")
	c.add(!q.Since.IsZero(), "time >= %s", q.Since)
	c.add(!q.Until.IsZero(), "time <= %s", q.Until)
	return c
}

func anyOf[T int64 | string](c *conditions, column string, values []string, stored func(string) T) {
	var all []T
	for _, value := range values {
		all = append(all, stored(value))
	}
	if len(all) == 1 {
		// With one value, the column's index gives the rows in order.
		c.add(true, column+" = %s", all[0])
	} else {
		c.add(len(all) > 1, column+" = ANY(%s)", all)
	}
}

// storable makes typed text fit for a column of text, whatever the database's encoding.
func storable(text string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, text)
}

// walk visits the matches beyond from, by rising or falling position. The columns
// only narrow the search; the record itself decides.
func (s *Store) walk(ctx context.Context, q *auditlog.Query, from auditlog.Position, falling bool, size int, visit func(*auditlog.Entry, []byte) error) error {
	beyond, order := "time >= %[1]s AND (time, request_id) > (%[1]s, %[2]s)", "time, request_id"
	if falling {
		beyond, order = "time <= %[1]s AND (time, request_id) < (%[1]s, %[2]s)", "time DESC, request_id DESC"
	}
	prefilter := q.Prefilter()
	for underWay := false; ; underWay = true {
		c := conditionsOf(q)
		c.add(!from.Time.IsZero(), beyond, from.Time, storable(from.RequestID))
		page, err := s.page(ctx, underWay, fmt.Sprintf("%s WHERE %s ORDER BY %s LIMIT %d", selectRows, strings.Join(c.sql, " AND "), order, size), c.args...)
		if err != nil {
			return err
		}
		for _, r := range page {
			if from = (auditlog.Position{Time: time.UnixMicro(r.micros), RequestID: r.requestID}); !prefilter.MayMatch(r.line) {
				continue
			}
			// Verification reports the lines that are no records.
			if e, err := auditlog.ParseEntry(r.line); err == nil && q.Matches(&e.Record) {
				if err := visit(&e, r.line); err != nil {
					return err
				}
			}
		}
		if len(page) < size {
			return nil
		}
	}
}

// Search implements [auditlog.Archive].
func (s *Store) Search(ctx context.Context, q auditlog.Query, visit func(*auditlog.Entry, []byte) error) error {
	return s.walk(ctx, &q, auditlog.Position{}, false, pageSize, visit)
}

var errEnough = errors.New("enough")

// Recent implements [auditlog.Archive].
func (s *Store) Recent(ctx context.Context, q auditlog.Query, before auditlog.Position, limit int) ([]auditlog.Entry, error) {
	// One operation at a time: the index gives each in order, but not several.
	alternatives := slices.Collect(slices.Chunk(slices.Compact(slices.Sorted(slices.Values(q.Operations))), 1))
	if alternatives == nil {
		alternatives = [][]protocol.Operation{nil}
	}
	var found []auditlog.Entry
	for _, q.Operations = range alternatives {
		enough := len(found) + limit
		err := s.walk(ctx, &q, before, true, min(limit, pageSize), func(e *auditlog.Entry, _ []byte) error {
			if found = append(found, *e); len(found) == enough {
				return errEnough
			}
			return nil
		})
		if err != nil && !errors.Is(err, errEnough) {
			return nil, err
		}
	}
	slices.SortFunc(found, func(a, b auditlog.Entry) int { return b.Position().Compare(a.Position()) })
	return found[:min(limit, len(found))], nil
}
