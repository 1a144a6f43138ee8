package search

import (
	"context"
	"fmt"
	"slices"
	"time"

	"kacls/internal/base/mistake"
	"kacls/internal/base/terminal"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// MaxRows is the most rows that an answer lists, since it holds them in memory.
const MaxRows = 100_000

// Gaps says what an answer leaves out.
type Gaps struct {
	// PrunedBefore is set if retention may have removed records of the period.
	PrunedBefore time.Time `json:"pruned_before,omitzero"`
	// Unsigned counts the records that match and that no signature covers.
	Unsigned uint64 `json:"unsigned,omitzero"`
}

// Notes returns a sentence for each gap.
func (g Gaps) Notes() (notes []string) {
	if !g.PrunedBefore.IsZero() {
		notes = append(notes, "This answer is partial: retention has removed records from before "+terminal.Time(g.PrunedBefore)+".")
	}
	if g.Unsigned > 0 {
		notes = append(notes, fmt.Sprintf("It leaves out %s that no signature covers. Run `kacls audit verify`.", terminal.Count(g.Unsigned, "record")))
	}
	return notes
}

// facts visits the records that match and that a signature covers.
func facts(ctx context.Context, log *Marking, q auditlog.Query, visit func(*audit.Record) error) (gaps Gaps, err error) {
	err = log.Search(ctx, q, func(e *auditlog.Entry, _ []byte) error {
		if e.Unsigned {
			gaps.Unsigned++
			return nil
		}
		return visit(&e.Record)
	})
	if err != nil {
		return gaps, err
	}
	// Afterwards, since retention may run meanwhile.
	gaps.PrunedBefore, err = log.PrunedBefore(ctx, q)
	return gaps, err
}

// PrunedBefore returns the time before which retention has removed records, or
// zero if that is not within q's period.
func (m *Marking) PrunedBefore(ctx context.Context, q auditlog.Query) (before time.Time, _ error) {
	// Each statement repeats the earlier ones, but the newest record may be of a failure.
	const newest = 8
	entries, err := m.Recent(ctx, auditlog.Query{Operations: []protocol.Operation{protocol.AuditPrune}}, auditlog.Position{}, newest)
	for _, e := range entries {
		if p := e.Pruned; p != nil && !e.Unsigned && p.Before.After(before) && p.Before.After(q.Since) {
			before = p.Before
		}
	}
	return before, err
}

// ranking keeps the first rows of an order.
type ranking[Row any] struct {
	limit   int
	compare func(a, b Row) int
	rows    []Row
}

func (r *ranking[Row]) add(row Row) {
	if r.rows = append(r.rows, row); len(r.rows) > r.limit+max(r.limit/2, 1000) {
		r.first()
	}
}

func (r *ranking[Row]) first() []Row {
	slices.SortFunc(r.rows, r.compare)
	r.rows = r.rows[:min(len(r.rows), r.limit)]
	return r.rows
}

func checkLimit(limit int) error {
	if limit < 1 || limit > MaxRows {
		return mistake.New("the limit is %d rows; give a number from 1 to %d", limit, MaxRows)
	}
	return nil
}
