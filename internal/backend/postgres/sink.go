package postgres

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"kacls/internal/core/audit"
)

// sink implements [audit.Sink].
type sink struct {
	store *Store
	// own has a pool to itself: no search or lock can keep a record waiting.
	own *Store
	// ready is the month whose partition is known to exist.
	ready time.Time
}

// NewSink implements [store.Store].
func (s *Store) NewSink() audit.Sink { return &sink{store: s} }

func (w *sink) connect() error {
	if w.own != nil {
		return nil
	}
	config := w.store.pool.connections.Config()
	// One is in use at a time. But one that hung keeps its place in the pool for
	// up to 15 s, and the next must not wait for that.
	config.MaxConns, config.MinConns, config.MinIdleConns = poolSize, 0, 0
	if !w.store.pool.pooled {
		// A prepared insert takes a quarter less time.
		config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheStatement
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err == nil {
		w.own = &Store{pool: schemaPool{connections: pool, schema: w.store.pool.schema}, noTables: w.store.noTables}
	}
	return err
}

func (w *sink) Append(ctx context.Context, batch audit.Batch) error {
	period := monthOf(time.Now())
	if batch.FirstSeq > 1 && period.Before(w.ready) {
		period = w.ready
	}
	return w.appendIn(ctx, period, batch)
}

// One statement, so one round trip and one commit.
const insert = `WITH head AS (
	INSERT INTO kacls_audit_heads VALUES ($1, $2, $3::bigint + cardinality($4::bytea[]) - 1, now())
	ON CONFLICT (chain, period) DO UPDATE SET seq = excluded.seq, written = excluded.written
)
INSERT INTO kacls_audit (chain, period, seq, line, time, request_id, user_key, resource_key, operation, outcome, refusal, would_refuse)
SELECT $1, $2, $3 + n - 1, line, time, request_id, user_key, resource_key, operation, outcome, refusal, would_refuse
FROM unnest($4, $5::timestamptz[], $6::text[], $7::bigint[], $8::bigint[], $9::text[], $10::text[], $11::text[], $12::boolean[])
	WITH ORDINALITY AS r (line, time, request_id, user_key, resource_key, operation, outcome, refusal, would_refuse, n)
WHERE (SELECT ` + durable + `) IS NOT NULL`

func (w *sink) appendIn(ctx context.Context, period time.Time, batch audit.Batch) error {
	if err := w.connect(); err != nil {
		return err
	}
	if !period.Equal(w.ready) || batch.FirstSeq == 1 {
		if err := w.own.ensurePartition(ctx, period); err != nil {
			return err
		}
		w.ready = period
	}
	rows := make([]columns, len(batch.Records))
	for i, r := range batch.Records {
		rows[i] = columnsOf(r)
	}
	_, err := w.own.pool.Exec(ctx, insert, batch.Chain, period, batch.FirstSeq, batch.Lines,
		column(rows, func(c *columns) time.Time { return time.UnixMicro(c.micros) }),
		column(rows, func(c *columns) string { return c.requestID }),
		column(rows, func(c *columns) int64 { return c.user }),
		column(rows, func(c *columns) int64 { return c.resource }),
		column(rows, func(c *columns) string { return c.operation }),
		column(rows, func(c *columns) string { return c.outcome }),
		column(rows, func(c *columns) string { return c.refusal }),
		column(rows, func(c *columns) bool { return c.wouldRefuse }))
	leaveStandby(w.own.pool, err)
	return err
}

// columns are what finds a record.
type columns struct {
	micros, user, resource                 int64
	requestID, operation, outcome, refusal string
	wouldRefuse                            bool
}

func columnsOf(r *audit.Record) columns {
	return columns{
		micros: r.Time.UnixMicro(), user: keyOf(string(r.User)), resource: keyOf(r.ResourceName), requestID: r.RequestID,
		operation: string(r.Operation), outcome: string(r.Outcome), refusal: string(r.Refusal), wouldRefuse: len(r.WouldRefuse) > 0,
	}
}

func column[T any](rows []columns, of func(*columns) T) []T {
	values := make([]T, len(rows))
	for i := range rows {
		values[i] = of(&rows[i])
	}
	return values
}

// keyOf hashes text as the line has it, with U+FFFD for each byte that is no UTF-8.
func keyOf(text string) int64 {
	if !utf8.ValidString(text) {
		text = string([]rune(text))
	}
	sum := sha256.Sum256([]byte(text))
	return int64(binary.BigEndian.Uint64(sum[:])) //nolint:gosec // Any 64 bits do.
}

func (w *sink) Latest(ctx context.Context, n int) ([][]byte, error) {
	if err := w.connect(); err != nil {
		return nil, err
	}
	return w.own.heads(ctx, fmt.Sprintf("ORDER BY written DESC LIMIT %d", n))
}

func (w *sink) Close() error {
	if w.own == nil {
		return nil
	}
	return w.own.Close()
}
