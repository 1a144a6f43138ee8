package install

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"kacls/internal/app/evidence"
	"kacls/internal/app/mailca"
	"kacls/internal/app/tenant"
	"kacls/internal/backend/folder"
	"kacls/internal/backend/postgres"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/access"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/blocklist"
	"kacls/internal/state/grants"
	"kacls/internal/state/keyring"
	"kacls/internal/state/replicas"
	"kacls/internal/state/store"
)

const (
	// overlapFor is how long a folder's service and a database's replicas expect each other's
	// changes in their mirror, unless the import that follows the switch ends that sooner.
	overlapFor = 7 * 24 * time.Hour
	// mergingFor is ample for the merges of one import.
	mergingFor = 10 * time.Minute
)

// Imported says what [Site.Import] copied.
type Imported struct {
	Documents []store.Name
	// Differing documents hold an operator's decisions, were in the database already,
	// and could not be merged.
	Differing []store.Name
	Records   uint64
}

// Import copies the deployment in dir into the site's database. A second run adds the
// records and decisions made since.
func (s Site) Import(ctx context.Context, dir string, withLog bool, progress func()) (imported Imported, err error) {
	cfg := s.Config
	if cfg.Database.URL == "" {
		return Imported{}, fmt.Errorf("%s has no database_url; write that in place of data_dir first", cfg.Path)
	}
	source := folder.New(dir)
	ring, err := s.ringIn(ctx, source)
	if err != nil {
		return Imported{}, fmt.Errorf("opening the keyring in %s: %w", dir, err)
	}
	var report evidence.Report
	if withLog {
		report, err = evidence.Verify(ctx, source, ring.AuditPublicKeys(), nil)
		if err != nil {
			return Imported{}, err
		}
	}
	if len(report.Faults) > 0 {
		return Imported{}, fmt.Errorf("the log in %s does not verify, so nothing was copied: %q\nKeep that folder as evidence, and add --without-log", dir, report.Faults[0])
	}

	target, err := postgres.Open(ctx, cfg.Database)
	if err != nil {
		return Imported{}, err
	}
	defer target.Close()
	present, err := s.ringInDatabase(ctx, target, ring)
	if err != nil {
		return Imported{}, err
	}
	if s.DryRun {
		return Imported{}, planImport(present, ring)
	}
	if withLog {
		imported.Records, err = target.Import(ctx, source, report.Heads, progress)
		if err != nil {
			return imported, fmt.Errorf("copying the log, which continues where it stopped if you run the command again: %w", err)
		}
	}
	imported.Documents, err = copyMissing(ctx, source, target)
	if err != nil {
		return imported, err
	}

	t, err := tenant.Open(ctx, cfg, s.Logger)
	if err != nil {
		return imported, err
	}
	defer func() { err = errors.Join(err, t.Close()) }()
	var mergeErr error
	imported.Differing, mergeErr = mergeDocuments(ctx, t, source)
	// The copies stand even if the merge has failed, and a second run would not make them again.
	detail := fmt.Sprintf("%d records and the documents %v from %s", imported.Records, imported.Documents, dir)
	err = t.Gate.RecordImport(ctx, source, imported.Documents, detail)
	if mergeErr != nil {
		merge := state.Act{Record: audit.Record{Operation: protocol.DatabaseImport}}
		return imported, errors.Join(err, t.Gate.Refuse(merge, fmt.Errorf("after %s: %w", detail, mergeErr)))
	}
	return imported, err
}

// planImport shows the keyring's part. present is nil if the database has none.
func planImport(present, ring *keyring.Ring) error {
	if present == nil {
		return &state.DryRun{Difference: keyring.Compare(&keyring.Ring{}, ring)}
	}
	return &state.DryRun{Difference: keyring.Compare(present, present.Merge(ring)).WideningFirst()}
}

// mergeDocuments returns those that could not be merged.
func mergeDocuments(ctx context.Context, t *tenant.Tenant, source folder.Store) (differing []store.Name, _ error) {
	// Without the mark, what the database lacks would pass for a rollback.
	if err := t.Gate.MarkImport(ctx, t.Store, time.Now().Add(mergingFor)); err != nil {
		return nil, err
	}
	absorb := map[store.Name]func(context.Context, store.Documents) error{
		blocklist.Document: t.Blocks.Absorb,
		grants.Document:    t.Grants.Absorb,
		mailca.Document:    t.MailCA.Absorb,
		access.Document:    t.Access.Absorb,
	}
	// The keyring first, since it has the key of the others.
	if err := t.Keys.Absorb(ctx, source); err != nil {
		differing = append(differing, keyring.Document)
	}
	for _, name := range slices.Sorted(maps.Keys(absorb)) {
		if err := absorb[name](ctx, source); err != nil && !errors.Is(err, store.ErrNotFound) {
			differing = append(differing, name)
		}
	}
	if err := t.Follow(ctx); err != nil {
		return differing, err
	}

	return differing, markOverlap(ctx, t, source)
}

// markOverlap says in both stores whether a service still runs on each. It ignores a folder
// that cannot be written: that is a copy, and no service runs there.
func markOverlap(ctx context.Context, t *tenant.Tenant, source folder.Store) error {
	sharesMirror := t.Config.Backup.Dir != "" && replicas.In(source).AnyRuns(ctx)
	if !sharesMirror {
		_ = t.Gate.EndImport(ctx, source)
		return t.Gate.EndImport(ctx, t.Store)
	}
	until := time.Now().Add(overlapFor)
	_ = t.Gate.MarkImport(ctx, source, until)
	return t.Gate.MarkImport(ctx, t.Store, until)
}

// ringInDatabase returns nil if there is none. It makes sure that no blob of the folder's
// would be stranded.
func (s Site) ringInDatabase(ctx context.Context, target store.Store, ring *keyring.Ring) (*keyring.Ring, error) {
	const merge = "run `kacls keys backup` for the folder and `kacls keys restore` for the database, which merges the keys, and import again"
	present, err := s.ringIn(ctx, target)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil, checkSameLog(ctx, target, ring)
	case err != nil:
		return nil, fmt.Errorf("the database has a keyring already: %w", err)
	case !present.Overlaps(ring):
		return nil, errors.New("the database has another keyring, so nothing was copied. Use an empty database; or " + merge)
	}
	return present, nil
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

// copyMissing copies, byte for byte, the documents that the database does not have.
func copyMissing(ctx context.Context, source folder.Store, target store.Documents) (copied []store.Name, _ error) {
	names, err := source.Names(ctx)
	if err != nil {
		return nil, err
	}
	// The first two speak of the folder alone.
	apart := []store.Name{replicas.Document, state.ImportDocument, keyring.Document}
	names = slices.DeleteFunc(names, func(name store.Name) bool { return slices.Contains(apart, name) })
	// By name, the blocks come before the witness that says they must exist. The keyring
	// goes last: no replica can start before its blocks are there.
	slices.Sort(names)
	for _, name := range append(names, keyring.Document) {
		body, err := source.Get(ctx, name)
		if err != nil {
			return copied, err
		}
		err = target.Update(ctx, name, func(old []byte) ([]byte, error) {
			if old != nil {
				return nil, errPresent
			}
			return body, nil
		})
		if err == nil {
			copied = append(copied, name)
		} else if !errors.Is(err, errPresent) {
			return copied, err
		}
	}
	return copied, nil
}
