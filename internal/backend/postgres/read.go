package postgres

import (
	"context"
	"math"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// pageSize bounds both our memory and the life of a snapshot, which would hold
// up the database's cleaning.
const pageSize = 500

func collect[T any](ctx context.Context, s *Store, read pgx.RowToFunc[T], sql string, args ...any) ([]T, error) {
	if s.noTables {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, slowDeadline)
	defer cancel()
	rows, _ := s.pool.Query(ctx, sql, args...) // The rows repeat the error.
	return pgx.CollectRows(rows, read)
}

// row is a record with all that finds it.
type row struct {
	columns
	chain  audit.ChainID
	seq    int64
	period time.Time
	line   []byte
}

const selectRows = `SELECT chain, seq, period, line, time, request_id, user_key, resource_key, operation, outcome, refusal, would_refuse FROM kacls_audit `

func readRow(from pgx.CollectableRow) (r row, err error) {
	// Unlike time.Time this takes "infinity", so that such a row is a fault and not an end to reading.
	var at pgtype.Timestamptz
	err = from.Scan(&r.chain, &r.seq, &r.period, &r.line, &at, &r.requestID, &r.user, &r.resource, &r.operation, &r.outcome, &r.refusal, &r.wouldRefuse)
	r.micros = at.Time.UnixMicro()
	return r, err
}

// page reads rows. Once a reading is under way it tries again for a while, since a
// restart of the database, or a moment's overload, should not cost many minutes' work.
func (s *Store) page(ctx context.Context, underWay bool, sql string, args ...any) ([]row, error) {
	const patience, pause = 30 * time.Second, 250 * time.Millisecond
	for giveUp := time.Now().Add(patience); ; {
		rows, err := collect(ctx, s, readRow, sql, args...)
		if err == nil || !underWay || time.Now().After(giveUp) {
			return rows, err
		}
		select {
		case <-ctx.Done():
			return nil, err
		case <-time.After(pause):
		}
	}
}

// Scan implements [auditlog.Source].
func (s *Store) Scan(ctx context.Context, visit func(auditlog.Line) error) error {
	for last, underWay := (row{seq: math.MinInt64}), false; ; underWay = true {
		page, err := s.page(ctx, underWay, selectRows+`WHERE (chain, seq, period) > ($1, $2, $3) ORDER BY chain, seq, period LIMIT $4`,
			last.chain, last.seq, last.period, pageSize)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, r := range page {
			if err := visit(auditlog.Line{Text: r.line, Place: auditlog.Place{File: r.period.Format(partitionName)}, FiledAs: r.describes}); err != nil {
				return err
			}
		}
		last = page[len(page)-1]
	}
}

func (r row) describes(e *auditlog.Entry) bool {
	return r.columns == columnsOf(&e.Record) && r.chain == e.Chain && uint64(r.seq) == e.Seq //nolint:gosec // A negative one is just unequal.
}

// Heads implements [auditlog.Archive].
func (s *Store) Heads(ctx context.Context) ([][]byte, error) { return s.heads(ctx, "ORDER BY written") }

func (s *Store) heads(ctx context.Context, order string) ([][]byte, error) {
	return collect(ctx, s, pgx.RowTo[[]byte], `SELECT line FROM (
			SELECT * FROM (SELECT DISTINCT ON (chain) * FROM kacls_audit_heads ORDER BY chain, period DESC) AS last `+order+`
		) AS head, LATERAL (
			SELECT line FROM kacls_audit AS a WHERE (a.chain, a.seq, a.period) = (head.chain, head.seq, head.period) LIMIT 1
		) AS record`)
}

// After implements [auditlog.Archive].
func (s *Store) After(ctx context.Context, chain audit.ChainID, seq uint64, limit int) ([][]byte, error) {
	return collect(ctx, s, pgx.RowTo[[]byte], `SELECT line FROM kacls_audit WHERE chain = $1 AND seq > $2 ORDER BY seq LIMIT $3`, chain, seq, limit)
}
