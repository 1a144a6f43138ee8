// Package postgres keeps a deployment's state and audit log in PostgreSQL, so
// that replicas hold none.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"kacls/internal/base/account"
	"kacls/internal/base/lock"
	"kacls/internal/state/store"
)

// No call waits for the database longer than one of these, whatever its context.
const (
	quickDeadline = 4 * time.Second
	// slowDeadline is for a page of a search, or a change that calls a custodian.
	slowDeadline = 2 * time.Minute
)

// Store implements [store.Store].
type Store struct {
	pool schemaPool
	// place names the database without any secret.
	place string
	// turns queues this process's writers of each document, so that only one of them at a
	// time holds a connection while it waits.
	turns lock.Set[store.Name]
	// noTables is set if a dry run has found none. The database then reads as empty.
	noTables bool
}

// Open connects, and brings the tables up to date.
func Open(ctx context.Context, settings Settings) (*Store, error) {
	config, err := poolConfig(settings)
	if err != nil {
		return nil, err
	}
	conn := config.ConnConfig
	s := &Store{place: "postgres://" + net.JoinHostPort(conn.Host, strconv.Itoa(int(conn.Port))) + "/" + conn.Database}
	if settings.Schema != "" {
		s.place += ", schema " + settings.Schema
	}
	if s.pool.connections, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), config); err != nil {
		return nil, err
	}
	if err = s.pool.findSchema(ctx, settings.Schema); err == nil {
		err = s.migrate(ctx, settings.DryRun)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the database (%s): %w", s.place, err), s.Close())
	}
	return s, nil
}

// Astray says why the schema in use is not the one that the configuration names, if it
// is not. Such a store may be another tenant's.
func (s *Store) Astray() error { return s.pool.astray }

// Where implements [store.Store].
func (s *Store) Where(name store.Name) string { return fmt.Sprintf("%s (%s)", s.place, name) }

// Close implements [store.Store]. It does not wait for a database that hangs.
func (s *Store) Close() error {
	closed := make(chan struct{})
	go func() {
		s.pool.connections.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(time.Second):
	}
	return nil
}

// leaveStandby ends the pool's connections if err says that they lead to a server
// that only reads. After a failover, new ones find the new primary.
func leaveStandby(pool schemaPool, err error) {
	const readOnlyTransaction = "25006"
	if refused, ok := errors.AsType[*pgconn.PgError](err); ok && refused.Code == readOnlyTransaction {
		pool.connections.Reset()
	}
}

// locked runs do in a transaction that no other with the same key overlaps.
func (s *Store) locked(ctx context.Context, key string, do func(context.Context, pgx.Tx) error) error {
	return s.lockedAfter(ctx, key, func(ctx context.Context, l advisoryLock) error { return l.take(ctx) }, do)
}

// lockedAfter is [Store.locked] for a caller who says how to wait for the lock.
func (s *Store) lockedAfter(ctx context.Context, key string, wait func(context.Context, advisoryLock) error, do func(context.Context, pgx.Tx) error) (err error) {
	defer func() { leaveStandby(s.pool, err) }()
	ctx, cancel := context.WithTimeout(ctx, slowDeadline)
	defer cancel()
	begin, cancelBegin := context.WithTimeout(ctx, quickDeadline)
	defer cancelBegin()
	// At a stricter level, reads would not see what the lock's last holder wrote.
	tx, err := s.pool.connections.BeginTx(begin, pgx.TxOptions{IsoLevel: pgx.ReadCommitted})
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback(ctx) }() // After a commit it does nothing.
	// The timeout frees the lock of a replica that has frozen or been cut off, soon
	// after that would have given up by itself.
	deadline, _ := ctx.Deadline()
	idleLimit := fmt.Sprintf("%.0fs", time.Until(deadline).Seconds()+2)
	_, err = tx.Exec(ctx, `SELECT `+durable+`,
		set_config('search_path', quote_ident($1), true),
		set_config('idle_in_transaction_session_timeout', $2, true),
		set_config('application_name', $3, true)`, s.pool.schema, idleLimit, account.Process())
	if err != nil {
		return err
	}
	if err := wait(ctx, advisoryLock{tx: tx, pool: s.pool, key: "kacls " + s.pool.schema + " " + key}); err != nil {
		return err
	}
	if err := do(ctx, tx); err != nil {
		return err
	}
	if err := tx.Commit(ctx); err != nil {
		return fmt.Errorf("the change may or may not be stored: %w", err)
	}
	return nil
}
