// Package postgres keeps a deployment's state and audit log in PostgreSQL, so
// that replicas hold none.
package postgres

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"kacls/internal/store"
	"kacls/internal/textfile"
)

// No call waits for the database longer than one of these, whatever its context.
const (
	quickDeadline = 4 * time.Second
	// slowDeadline is for a page of a search, or a change that calls a custodian.
	slowDeadline = 2 * time.Minute

	poolSize = 8
)

// Settings name a database.
type Settings struct {
	// URL may hold a password, and is never shown.
	URL string
	// Schema is empty for the account's default.
	Schema       string
	PasswordFile string
}

var schemaName = regexp.MustCompile(`^[a-z_][a-z0-9_]{0,62}$`)

// CheckSchema says what is wrong with the name of a schema.
func CheckSchema(name string) error {
	if !schemaName.MatchString(name) || strings.HasPrefix(name, "pg_") {
		return errors.New("not a schema's name; write lower-case letters, digits and _, like kacls_acme")
	}
	return nil
}

// Store implements [store.Store].
type Store struct {
	pool *pgxpool.Pool
	// place names the database without any secret.
	place string
	// schema keeps the locks of tenants apart.
	schema string
	turns  store.Turns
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
	if s.pool, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), config); err != nil {
		return nil, err
	}
	if err := s.migrate(ctx, settings.Schema); err != nil {
		return nil, errors.Join(fmt.Errorf("the database (%s): %w", s.place, err), s.Close())
	}
	return s, nil
}

func poolConfig(settings Settings) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(settings.URL)
	if err != nil {
		// The message quotes the URL, and hides its password only at best.
		if file, ok := errors.AsType[*fs.PathError](err); ok {
			return nil, fmt.Errorf("database_url names a file that cannot be read: %w", file)
		}
		return nil, errors.New("database_url cannot be used; check its port and its options, such as sslmode")
	}
	conn := config.ConnConfig
	if !strings.Contains(settings.URL, "pool_max_conns") {
		config.MaxConns = poolSize
	}
	config.MaxConns = max(config.MaxConns, poolSize/2)
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = quickDeadline
	}
	// A search is planned for its own values: a cached plan cannot use the partial indexes.
	conn.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	conn.RuntimeParams["application_name"] = "kacls"
	if settings.Schema != "" {
		conn.RuntimeParams["search_path"] = pgx.Identifier{settings.Schema}.Sanitize()
	}
	if slices.ContainsFunc(conn.Fallbacks, func(f *pgconn.FallbackConfig) bool { return f.Host != conn.Host || f.Port != conn.Port }) && conn.ValidateConnect == nil {
		// Of several hosts, a standby would show an old keyring and take no record.
		conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	if settings.PasswordFile != "" {
		// At each connection, so that the password can be changed while we run.
		config.BeforeConnect = func(_ context.Context, conn *pgx.ConnConfig) error {
			text, err := textfile.Read(settings.PasswordFile)
			conn.Password = string(bytes.TrimRight(text, "\n"))
			return err
		}
	}
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		// With it off, a commit returns before the record is durable. Stronger values stay.
		_, err := conn.Exec(ctx, `SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`)
		return err
	}
	return config, nil
}

// Where implements [store.Store].
func (s *Store) Where(name store.Name) string { return fmt.Sprintf("%s (%s)", s.place, name) }

// Close implements [store.Store].
func (s *Store) Close() error { return closePool(s.pool) }

// closePool does not wait for a database that hangs.
func closePool(pool *pgxpool.Pool) error {
	closed := make(chan struct{})
	go func() {
		pool.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(time.Second):
	}
	return nil
}

// locked runs do in a transaction that no other with the same key overlaps.
func (s *Store) locked(ctx context.Context, key string, do func(context.Context, pgx.Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, slowDeadline)
	defer cancel()
	begin, cancelBegin := context.WithTimeout(ctx, quickDeadline)
	defer cancelBegin()
	// At a stricter level, reads would not see what the lock's last holder wrote.
	tx, err := s.pool.BeginTx(begin, pgx.TxOptions{IsoLevel: pgx.ReadCommitted})
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback(ctx) }() // After a commit it does nothing.
	// The timeout frees the lock of a replica that has frozen or been cut off.
	if _, err := tx.Exec(ctx, `SELECT set_config('idle_in_transaction_session_timeout', '90s', true),
		pg_advisory_xact_lock(hashtextextended('kacls ' || $1, 0))`, s.schema+" "+key); err != nil {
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
