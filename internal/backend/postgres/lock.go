package postgres

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// advisoryLock implements [store.Lock] until its transaction ends.
type advisoryLock struct {
	tx   pgx.Tx
	pool schemaPool
	key  string
}

func (l advisoryLock) take(ctx context.Context) error {
	_, err := l.tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended($1, 0))`, l.key)
	return err
}

// Try waits its turn for half a second, so that busy writers are served in order.
func (l advisoryLock) Try(ctx context.Context) (taken bool, _ error) {
	const lockNotAvailable = "55P03"
	err := l.tx.QueryRow(ctx, `SELECT pg_try_advisory_xact_lock(hashtextextended($1, 0))`, l.key).Scan(&taken)
	if taken || err != nil {
		return taken, err
	}
	if _, err := l.tx.Exec(ctx, `SAVEPOINT waiting; SET LOCAL lock_timeout = '500ms'`); err != nil {
		return false, err
	}
	err = l.take(ctx)
	if refused, ok := errors.AsType[*pgconn.PgError](err); ok && refused.Code == lockNotAvailable {
		_, err = l.tx.Exec(ctx, `ROLLBACK TO waiting`)
		return false, err
	}
	if err != nil {
		return false, err
	}
	_, err = l.tx.Exec(ctx, `SET LOCAL lock_timeout TO DEFAULT`)
	return err == nil, err
}

// Holder reads the name that each holder gives its transaction.
func (l advisoryLock) Holder(ctx context.Context) (holder string) {
	// Not in the transaction, which may have been cancelled. An error leaves the holder unknown.
	_ = l.pool.connections.QueryRow(ctx, `
		SELECT a.application_name FROM pg_locks l JOIN pg_stat_activity a USING (pid)
		WHERE l.locktype = 'advisory' AND l.granted AND a.datname = current_database()
		AND a.application_name LIKE 'process %'
		AND (l.classid::bigint << 32 | l.objid::bigint) = hashtextextended($1, 0)`, l.key).Scan(&holder)
	return holder
}
