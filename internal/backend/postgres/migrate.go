package postgres

import (
	"context"
	"embed"
	"fmt"
	"io/fs"

	"github.com/jackc/pgx/v5"
)

// A released migration never changes; a change is a new file.
//
//go:embed migrations/*.sql
var migrations embed.FS

// migrate is safe when replicas start together. When there is nothing to do it
// only reads, so an auditor's read-only account can search the log.
func (s *Store) migrate(ctx context.Context, dryRun bool) error {
	files, err := fs.Glob(migrations, "migrations/*.sql")
	if err != nil {
		return err
	}
	look, cancel := context.WithTimeout(ctx, quickDeadline)
	defer cancel()
	found, err := s.versionOf(look, s.pool, len(files))
	if err != nil || found == len(files) {
		return err
	}
	if dryRun {
		s.noTables = found == 0
		return nil
	}
	return s.locked(ctx, "migrations", func(ctx context.Context, tx pgx.Tx) error {
		var missing bool
		if err := tx.QueryRow(ctx, `SELECT NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1)`, s.pool.schema).Scan(&missing); err != nil {
			return err
		}
		setUp := `CREATE TABLE IF NOT EXISTS kacls_migrations (version integer PRIMARY KEY, applied timestamptz NOT NULL DEFAULT now())`
		if missing {
			setUp = "CREATE SCHEMA " + pgx.Identifier{s.pool.schema}.Sanitize() + "; " + setUp
		}
		if _, err := tx.Exec(ctx, setUp); err != nil {
			return fmt.Errorf("making the tables, for which the account should own the database: %w", err)
		}
		version, err := s.versionOf(ctx, tx, len(files))
		for ; err == nil && version < len(files); version++ {
			var script []byte
			if script, err = migrations.ReadFile(files[version]); err == nil {
				_, err = tx.Exec(ctx, fmt.Sprintf("%s\nINSERT INTO kacls_migrations (version) VALUES (%d)", script, version+1))
			}
		}
		return err
	})
}

type rowQuerier interface {
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

func (s *Store) versionOf(ctx context.Context, db rowQuerier, known int) (version int, err error) {
	var exists bool
	if err := db.QueryRow(ctx, `SELECT to_regclass($1) IS NOT NULL`, s.pool.qualify("kacls_migrations")).Scan(&exists); err != nil || !exists {
		return 0, err
	}
	if err = db.QueryRow(ctx, `SELECT coalesce(max(version), 0) FROM kacls_migrations`).Scan(&version); err == nil && version > known {
		err = fmt.Errorf("its tables have version %d and this release knows %d; run a newer release", version, known)
	}
	return version, err
}
