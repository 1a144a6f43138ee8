package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"kacls/internal/state/store"
)

// Get implements [store.Documents].
func (s *Store) Get(ctx context.Context, name store.Name) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, quickDeadline)
	defer cancel()
	return s.get(ctx, s.pool, name)
}

func (s *Store) get(ctx context.Context, db rowQuerier, name store.Name) (body []byte, err error) {
	err = pgx.ErrNoRows
	if !s.noTables {
		err = db.QueryRow(ctx, `SELECT body FROM kacls_documents WHERE name = $1`, name).Scan(&body)
	}
	if errors.Is(err, pgx.ErrNoRows) {
		err = fmt.Errorf("%s: %w", s.Where(name), store.ErrNotFound)
	}
	return body, err
}

// Names implements [store.Documents].
func (s *Store) Names(ctx context.Context) ([]store.Name, error) {
	return collect(ctx, s, pgx.RowTo[store.Name], `SELECT name FROM kacls_documents ORDER BY name`)
}

// Update implements [store.Documents].
func (s *Store) Update(ctx context.Context, name store.Name, change func(old []byte) ([]byte, error)) error {
	release, err := s.turns.Lock(ctx, name)
	if err != nil {
		return fmt.Errorf("waiting to change %s: %w", name, err)
	}
	defer release()
	wait := func(ctx context.Context, l advisoryLock) error { return store.WaitFor(ctx, name, l) }
	return s.lockedAfter(ctx, "document "+string(name), wait, func(ctx context.Context, tx pgx.Tx) error {
		old, err := s.get(ctx, tx, name)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		changed, err := change(old)
		if err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `INSERT INTO kacls_documents VALUES ($1, coalesce($2::bytea, '')) ON CONFLICT (name) DO UPDATE SET body = excluded.body`, name, changed)
		return err
	})
}
