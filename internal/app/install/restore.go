package install

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"kacls/internal/app/config"
	"kacls/internal/app/keyops"
	"kacls/internal/app/tenant"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
)

// RestoreOptions are the flags of `kacls keys restore`.
type RestoreOptions struct {
	// SetAside keeps a keyring that does not open under another name. It then counts as none.
	SetAside bool
	// SameService takes the operator's word that the backups are this service's own, although
	// they name another URL or none.
	SameService bool
}

// Restored says what [Site.Restore] did.
type Restored struct {
	Created
	// Before and After are the keyring. Before is empty if there was none.
	Before, After *keyring.Ring
	// Notes say what the backups have that was not taken.
	Notes []string
	// BackupFailure is why a merge is not in the backup folder. The merge stands.
	BackupFailure error
}

// Rebuilt reports whether the keyring is now the backups' and nothing more.
func (r Restored) Rebuilt() bool { return r.Before.ID == "" }

// Gained reports whether the keyring has a key that it lacked.
func (r Restored) Gained() bool { return r.Difference.Has(state.KeyAdded, state.MailCAAdded) }

// Restore merges backups into the stored keyring, or stores them if there is none.
// [keyring.Ring.Restore] says what that can and cannot do. The notes come with a dry run too.
func (s Site) Restore(ctx context.Context, backups []*keyring.Ring, o RestoreOptions) (Restored, error) {
	backups = keyring.Combine(backups)
	// With the folder there, the mirror counts, and it may know more than the backups.
	if err := s.makeDataDir(); err != nil {
		return Restored{}, err
	}
	t, err := tenant.Open(ctx, s.Config, s.Logger)
	switch {
	case err == nil:
		t.Gate.DryRun = s.DryRun
		restored, err := merge(ctx, t, backups, o)
		return restored, errors.Join(err, t.Close())
	case errors.Is(err, tenant.ErrNoKeyring):
		return s.rebuild(ctx, backups, o)
	case !willNeverOpen(err):
		// An outage passes, and the keyring behind it may be newer than the backup.
		return Restored{}, err
	case !o.SetAside:
		return Restored{}, fmt.Errorf("%w\nIf that keyring or its root key is lost for good, add --set-aside", err)
	}
	return s.rebuild(ctx, backups, o)
}

func willNeverOpen(err error) bool {
	causes := []error{keyring.ErrWrongRoot, keyring.ErrDamaged, keyring.ErrOtherTenant, fs.ErrNotExist}
	return slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
}

func merge(ctx context.Context, t *tenant.Tenant, backups []*keyring.Ring, o RestoreOptions) (r Restored, err error) {
	r.Keyring = t.Store.Where(keyring.Document)
	r.Difference, err = t.Keys.Change(ctx, keyring.Proposal{
		Act: state.Act{Record: audit.Record{Operation: protocol.KeysRestore}},
		Edit: func(ring *keyring.Ring, _ *audit.Record) (err error) {
			r.Before = ring.Clone()
			r.Notes, err = restoreInto(ring, backups, o)
			return err
		},
	})
	if forbidden, ok := errors.AsType[*state.Forbidden](err); ok && forbidden.Change.Kind != state.KeyLost {
		return r, fmt.Errorf("%w. Make the primary that you want with `kacls keys rotate`, and restore again", err)
	}
	if err != nil {
		return r, err
	}
	r.After = t.Keys.Ring()
	// The folder's newest backup is the one that a recovery starts from, so it
	// must hold what came in. Afterwards, since a lost folder must stop no restore.
	if r.Gained() && t.Config.Backup.Dir != "" {
		r.Backup, r.BackupFailure = t.KeyOps.Backup(ctx, "", nil)
	}
	return r, nil
}

func restoreInto(ring *keyring.Ring, backups []*keyring.Ring, o RestoreOptions) (notes []string, _ error) {
	for _, backup := range backups {
		origin := ring.OriginOf(backup)
		if origin == keyring.OtherService && o.SameService {
			origin = keyring.SameService
		}
		if err := ring.Restore(state.Now(), backup, origin); err != nil {
			return nil, fmt.Errorf("nothing was changed: %w", err)
		}
		notes = append(notes, notesOn(backup, origin, ring)...)
	}
	return notes, nil
}

func notesOn(backup *keyring.Ring, origin keyring.Origin, restored *keyring.Ring) (notes []string) {
	if origin == keyring.OtherService {
		return []string{fmt.Sprintf("A backup is of another service (%s). Its keys only unwrap here, and its audit key and Gmail CA were left out. "+
			"If it is this service's own, restore it again with --same-service.", cmp.Or(backup.Tenant.URL, "it names no URL"))}
	}
	theirs := backup.Primary()
	ours := restored.Primary()
	isNewer := theirs.ID > ours.ID
	if theirs.Resident != "" && ours.Resident == "" && (isNewer || origin == keyring.SameService) {
		notes = append(notes, fmt.Sprintf("Warning: the backup's primary is in an HSM or KMS, and the primary here is not. "+
			"To wrap there again, run `kacls keys rotate --resident '%s'`.", theirs.Resident))
	}
	if theirs.Resident == "" && ours.Resident != "" && isNewer {
		notes = append(notes, fmt.Sprintf("The backup's primary, version %d, is not in an HSM or KMS, so it only unwraps here.", theirs.ID))
	}
	if backup.RetiresMoreThan(restored) {
		notes = append(notes, "Warning: an audit key that the backup has retired is still in use here. Run `kacls keys rotate-audit`.")
	}
	return notes
}

func (s Site) rebuild(ctx context.Context, backups []*keyring.Ring, o RestoreOptions) (r Restored, err error) {
	ring := s.baseFor(ctx, backups)
	if was := ring.Tenant.URL; was != "" && was != s.Config.URL.String() {
		r.Notes = append(r.Notes, fmt.Sprintf("This keyring was that of %s, and is now this service's, with its audit key and its Gmail CA.", was))
	}
	// No replica follows a keyring that is lost, so none is left behind.
	for _, backup := range backups {
		if ring.OriginOf(backup) != keyring.OtherService || o.SameService {
			ring.Format = max(ring.Format, backup.Format)
		}
	}
	notes, err := restoreInto(ring, backups, o)
	if err != nil {
		return r, err
	}
	r.Notes = append(r.Notes, notes...)
	r.Before = &keyring.Ring{}
	r.After = ring
	r.Created, err = s.install(ctx, installation{op: protocol.KeysRestore, ring: ring, replace: o.SetAside})
	return r, err
}

// baseFor returns the keyring into which the backups are restored when none is stored.
func (s Site) baseFor(ctx context.Context, backups []*keyring.Ring) *keyring.Ring {
	// The mirror is about to be replaced, and may know more than any backup.
	if s.Config.Backup.Dir != "" {
		if mirrored, err := s.ringIn(ctx, s.Config.Backup.Mirror(s.Config.URL)); err == nil {
			return mirrored.Clone()
		}
	}
	own := func(ring *keyring.Ring) int {
		if ring.Tenant.URL == s.Config.URL.String() {
			return 1
		}
		return 0
	}
	base := slices.MaxFunc(backups, func(a, b *keyring.Ring) int {
		return cmp.Or(
			cmp.Compare(own(a), own(b)),
			// A keyring into which another was restored is the one that went on.
			cmp.Compare(a.CountKeys(), b.CountKeys()),
			cmp.Compare(a.Newest(), b.Newest()),
			cmp.Compare(a.Revision, b.Revision),
		)
	}).Clone()
	base.RestartWaits(state.Now())
	return base
}

// ringIn opens the keyring in a place other than the site's own store.
func (s Site) ringIn(ctx context.Context, place store.Documents) (*keyring.Ring, error) {
	return keyring.Read(ctx, place, keyops.RootsOf(func() *config.Config { return s.Config }))
}
