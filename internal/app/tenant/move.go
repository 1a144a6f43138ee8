package tenant

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"kacls/internal/app/config"
	"kacls/internal/app/evidence"
	"kacls/internal/app/mailca"
	"kacls/internal/backend/folder"
	"kacls/internal/backend/postgres"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/keyring"
	"kacls/internal/core/protocol"
	"kacls/internal/core/store"
	"kacls/internal/core/takeout"
	"kacls/internal/state/auditlog"
)

// Moved says what [MoveToDatabase] copied.
type Moved struct {
	Documents []store.Name
	// Differing documents hold an operator's decisions, were in the database already,
	// and could not be merged.
	Differing []store.Name
	Records   uint64
}

// MoveToDatabase copies the deployment in dir into cfg's database, and changes
// nothing in the folder. A second run adds the records and decisions made since.
func MoveToDatabase(ctx context.Context, cfg *config.Config, logger *slog.Logger, dir string, withLog bool, progress func()) (moved Moved, err error) {
	if cfg.Database.URL == "" {
		return Moved{}, fmt.Errorf("%s has no database_url; write that in place of data_dir first", cfg.Path)
	}
	source := folder.New(dir)
	keys, err := keyring.Open(ctx, keyring.Home{Places: store.Places{Store: source}, Root: rootAt(cfg, cfg.RootKey)})
	if err != nil {
		return Moved{}, fmt.Errorf("opening the keyring in %s: %w", dir, err)
	}
	var report evidence.Report
	if withLog {
		if report, err = evidence.Verify(ctx, source, keys.Ring().AuditPublicKeys(), nil); err != nil {
			return Moved{}, err
		} else if len(report.Faults) > 0 {
			return Moved{}, fmt.Errorf("the log in %s does not verify, so nothing was copied: %q\nKeep that folder as evidence, and add --without-log", dir, report.Faults[0])
		}
	}
	target, err := postgres.Open(ctx, cfg.Database)
	if err != nil {
		return Moved{}, err
	}
	defer target.Close()
	if err := checkSameKeys(ctx, cfg, target, keys.Ring()); err != nil {
		return Moved{}, err
	}
	if withLog {
		if moved.Records, err = target.Import(ctx, source, report.Heads, progress); err != nil {
			return moved, fmt.Errorf("copying the log, which continues where it stopped if you run the command again: %w", err)
		}
	}
	if err := moved.copyDocuments(ctx, source, target); err != nil {
		return moved, err
	}

	t, err := Open(ctx, cfg, logger)
	if err != nil {
		return moved, err
	}
	absorbers := map[store.Name]func(context.Context, store.Documents) error{
		keyring.Document: t.Keys.Absorb, blocks.Document: t.Blocks.Absorb, takeout.Document: t.Grants.Absorb, mailca.Document: t.MailRegister.Absorb,
	}
	for _, name := range slices.Sorted(maps.Keys(absorbers)) {
		if err := absorbers[name](ctx, source); err != nil && !errors.Is(err, store.ErrNotFound) {
			moved.Differing = append(moved.Differing, name)
		}
	}
	err = t.Follow(ctx)
	record := audit.Record{Operation: protocol.DatabaseImport, Detail: fmt.Sprintf("%d records and the documents %v from %s", moved.Records, moved.Documents, dir)}
	return moved, errors.Join(err, t.Record(record), t.Close())
}

// checkSameKeys makes sure that no blob of the folder's would be stranded.
func checkSameKeys(ctx context.Context, cfg *config.Config, target store.Store, ring *keyring.Ring) error {
	const merge = "run `kacls keys backup` for the folder and `kacls keys restore` for the database, which merges the keys, and import again"
	there, err := keyring.Open(ctx, keyring.Home{Places: store.Places{Store: target}, Root: rootAt(cfg, cfg.RootKey)})
	switch {
	case errors.Is(err, store.ErrNotFound):
		return checkSameLog(ctx, target, ring)
	case err != nil:
		return fmt.Errorf("the database has a keyring already: %w", err)
	case !there.Ring().Overlaps(ring):
		return errors.New("the database has another keyring, so nothing was copied. Use an empty database; or " + merge)
	}
	return nil
}

// checkSameLog refuses what another deployment's unfinished import has left,
// under which the log would never verify.
func checkSameLog(ctx context.Context, target auditlog.Archive, ring *keyring.Ring) error {
	lines, err := target.Heads(ctx)
	for _, line := range lines {
		if _, err := audit.SignedHead(line, ring.AuditPublicKeys().All()); err != nil {
			return errors.New("the database has audit records of another keyring, so nothing was copied. Use an empty database")
		}
	}
	return err
}

var errPresent = errors.New("present already")

func (m *Moved) copyDocuments(ctx context.Context, source folder.Store, target store.Documents) error {
	names, err := source.Names(ctx)
	if err != nil {
		return err
	}
	// The keyring goes last: no replica can start before its blocks are there. By
	// name, the blocks come before the witness that says they must exist.
	slices.Sort(names)
	names = append(slices.DeleteFunc(names, func(name store.Name) bool { return name == keyring.Document }), keyring.Document)
	for _, name := range names {
		body, err := source.Get(ctx, name)
		if err != nil {
			return err
		}
		err = target.Update(ctx, name, func(old []byte) ([]byte, error) {
			if old == nil {
				m.Documents = append(m.Documents, name)
				return body, nil
			}
			return nil, errPresent
		})
		if err != nil && !errors.Is(err, errPresent) {
			return err
		}
	}
	return nil
}
