package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// partitionName is a layout of time.
const partitionName = "kacls_audit_200601"

func monthOf(t time.Time) time.Time {
	year, month, _ := t.UTC().Date()
	return time.Date(year, month, 1, 0, 0, 0, 0, time.UTC)
}

func (s *Store) ensurePartition(ctx context.Context, period time.Time) error {
	name := period.Format(partitionName)
	exists := func(ctx context.Context, db rowQuerier) (found bool, err error) {
		// From the catalogue's table, not its cache, which a wait for a lock does not refresh.
		err = db.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_inherits JOIN pg_class ON oid = inhrelid
			WHERE inhparent = to_regclass($1) AND relname = $2)`, s.pool.qualify("kacls_audit"), name).Scan(&found)
		return found, err
	}
	if found, err := exists(ctx, s.pool); found || err != nil {
		return err
	}
	return s.locked(ctx, "partitions", func(ctx context.Context, tx pgx.Tx) error {
		if found, err := exists(ctx, tx); found || err != nil {
			return err
		}
		// In two steps, which unlike PARTITION OF keep no reader or writer waiting.
		_, err := tx.Exec(ctx, fmt.Sprintf(`CREATE TABLE %[1]s (LIKE kacls_audit);
			ALTER TABLE kacls_audit ATTACH PARTITION %[1]s FOR VALUES IN ('%[2]s')`, name, period.Format(time.DateOnly)))
		return err
	})
}

// Segments implements [auditlog.Archive].
func (s *Store) Segments(ctx context.Context, before time.Time) ([]auditlog.Segment, error) {
	ctx, cancel := context.WithTimeout(ctx, slowDeadline)
	defer cancel()
	rows, _ := s.pool.Query(ctx, `SELECT period, chain, line FROM kacls_audit_heads LEFT JOIN kacls_audit USING (chain, seq, period)
		WHERE period < $1 ORDER BY period`, monthOf(before))
	var (
		segments []auditlog.Segment
		period   time.Time
		chain    audit.ChainID
		line     []byte
	)
	_, err := pgx.ForEachRow(rows, []any{&period, &chain, &line}, func() error {
		if name := period.Format(partitionName); len(segments) == 0 || segments[len(segments)-1].Name != name {
			segments = append(segments, auditlog.Segment{Name: name, Last: map[audit.ChainID][]byte{}})
		}
		segments[len(segments)-1].Last[chain] = line
		return nil
	})
	return segments, err
}

// Remove implements [auditlog.Archive]. Its cost does not grow with the rows.
func (s *Store) Remove(ctx context.Context, segment auditlog.Segment) error {
	period, err := time.Parse(partitionName, segment.Name)
	if err != nil {
		return err
	}
	return s.locked(ctx, "partitions", func(ctx context.Context, tx pgx.Tx) error {
		// Inserts queue behind the wait for this lock, so give up soon; the next try may succeed.
		_, err := tx.Exec(ctx, fmt.Sprintf(`SET LOCAL lock_timeout = '200ms'; DROP TABLE IF EXISTS %s;
			DELETE FROM kacls_audit_heads WHERE period = '%s'`, period.Format(partitionName), period.Format(time.DateOnly)))
		return err
	})
}
