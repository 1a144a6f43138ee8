package search

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"kacls/internal/base/spill"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// Grouping is what the rows of a summary stand for.
type Grouping string

// The groupings.
const (
	ByUser       Grouping = "user"
	ByResource   Grouping = "resource"
	ByKeyVersion Grouping = "key-version"
	ByApp        Grouping = "app"
	ByRefusal    Grouping = "refusal"
	ByClientIP   Grouping = "client-ip"
	ByDay        Grouping = "day"
)

var groupings = map[Grouping]func(*audit.Record) string{
	ByUser:       func(r *audit.Record) string { return string(r.User) },
	ByResource:   func(r *audit.Record) string { return r.ResourceName },
	ByKeyVersion: func(r *audit.Record) string { return unlessZero(r.KeyVersion) },
	ByApp:        func(r *audit.Record) string { return r.App },
	ByRefusal:    func(r *audit.Record) string { return string(r.Refusal) },
	ByClientIP:   func(r *audit.Record) string { return unlessZero(r.ClientIP) },
	ByDay:        func(r *audit.Record) string { return r.Time.UTC().Format(time.DateOnly) },
}

func unlessZero[T comparable](value T) string {
	var zero T
	if value == zero {
		return ""
	}
	return fmt.Sprint(value)
}

// ParseGrouping reads what a person typed.
func ParseGrouping(text string) (Grouping, error) {
	return oneOf("grouping", slices.Sorted(maps.Keys(groupings)))(strings.ReplaceAll(text, "_", "-"))
}

// Summary counts records by one of their members. Its numbers are exact.
type Summary struct {
	By Grouping `json:"by"`
	Gaps
	// Requests and Groups are totals, and include the rows beyond the limit.
	Requests uint64 `json:"requests"`
	Groups   uint64 `json:"groups"`
	// Rows has the most requests first, or by day the latest.
	Rows []Row `json:"rows"`
}

// Row is the records that have one value, which is empty for those that have none.
type Row struct {
	Value    string `json:"value"`
	Requests uint64 `json:"requests"`
	Allowed  uint64 `json:"allowed"`
	Refused  uint64 `json:"refused"`
	Errors   uint64 `json:"errors"`
	// Users counts the different users, whatever the outcome.
	Users uint64 `json:"users"`
	// Documents counts the different ones whose keys were wrapped or opened.
	Documents uint64    `json:"documents"`
	First     time.Time `json:"first"`
	Last      time.Time `json:"last"`
}

// tally is the requests of one user within a row.
type tally struct {
	Allowed, Refused, Errors uint64
	// First and Last are in microseconds since 1970.
	First, Last int64
}

func (a tally) plus(b tally) tally {
	return tally{a.Allowed + b.Allowed, a.Refused + b.Refused, a.Errors + b.Errors, min(a.First, b.First), max(a.Last, b.Last)}
}

// The kinds of entries that make up a row.
const aUser, aDocument = "u", "d"

// Summarise returns up to limit rows, in bounded memory. It counts requests and
// wrapped keys, and other acts only if q asks for them by operation, actor or id.
func Summarise(ctx context.Context, log *Marking, q auditlog.Query, by Grouping, limit int) (s Summary, err error) {
	if s.By, err = ParseGrouping(string(by)); err != nil {
		return s, err
	}
	if err := checkLimit(limit); err != nil {
		return s, err
	}
	table := spill.Table[tally]{Merge: tally.plus}
	defer table.Close()
	valueOf, withActs := groupings[s.By], len(q.Operations)+len(q.Actors)+len(q.RequestIDs) > 0
	s.Gaps, err = facts(ctx, log, q, func(r *audit.Record) error {
		n, document := auditlog.RequestsOf(r), auditlog.DocumentOf(r)
		if n == 0 && !withActs && document == "" || s.By == ByRefusal && r.Outcome == audit.Allowed {
			return nil
		}
		value, t := valueOf(r), tally{First: r.Time.UnixMicro(), Last: r.Time.UnixMicro()}
		if document != "" {
			// A row of one resource need not spell its name twice.
			if document == value {
				document = ""
			}
			if err := table.Add(spill.Key(value, aDocument, document), tally{}); err != nil {
				return err
			}
		}
		switch n = max(n, 1); r.Outcome {
		case audit.Allowed:
			t.Allowed = n
		case audit.Refused:
			t.Refused = n
		default:
			t.Errors = n
		}
		return table.Add(spill.Key(value, aUser, string(r.User)), t)
	})
	if err != nil {
		return s, err
	}
	err = s.gather(ctx, &table, limit)
	return s, err
}

func (s *Summary) gather(ctx context.Context, table *spill.Table[tally], limit int) error {
	top := ranking[Row]{limit: limit, compare: func(a, b Row) int {
		if s.By == ByDay {
			return strings.Compare(b.Value, a.Value)
		}
		return cmp.Or(cmp.Compare(b.Requests, a.Requests), strings.Compare(a.Value, b.Value))
	}}
	var row Row
	endRow := func() {
		if row.Requests = row.Allowed + row.Refused + row.Errors; row.Requests > 0 {
			s.Requests, s.Groups = s.Requests+row.Requests, s.Groups+1
			top.add(row)
		}
	}
	err := table.Each(ctx, func(key string, t tally) error {
		parts := spill.Parts(key)
		value, kind, name := parts[0], parts[1], parts[2]
		if value != row.Value {
			endRow()
			row = Row{Value: value}
		}
		if kind == aDocument {
			row.Documents++
			return nil
		}
		if name != "" {
			row.Users++
		}
		row.Allowed, row.Refused, row.Errors = row.Allowed+t.Allowed, row.Refused+t.Refused, row.Errors+t.Errors
		if first := time.UnixMicro(t.First).UTC(); row.First.IsZero() || first.Before(row.First) {
			row.First = first
		}
		if last := time.UnixMicro(t.Last).UTC(); last.After(row.Last) {
			row.Last = last
		}
		return nil
	})
	endRow()
	s.Rows = top.first()
	return err
}
