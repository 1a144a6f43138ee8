// Package keyops is what operators and the schedule do to the keyring. Each operation is a
// proposal to the gate, with the backup that must come before it is stored.
package keyops

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kacls/internal/app/backup"
	"kacls/internal/app/config"
	"kacls/internal/app/mailca"
	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/access"
	"kacls/internal/state/blocklist"
	"kacls/internal/state/grants"
	"kacls/internal/state/heads"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
)

// Manager works on one tenant's keyring.
type Manager struct {
	// Config returns the configuration in force.
	Config func() *config.Config
	Store  store.Store
	Gate   *state.Gate
	Keys   *keyring.Keeper
	Blocks *blocklist.List
	Grants grants.Ledger
	MailCA mailca.Keeper
	Heads  heads.Memory
	Access *access.Keeper
}

// Changed says what an operation did.
type Changed struct {
	Difference state.Difference
	// Backup is the file that holds the new keyring, or empty if none was written.
	Backup string
}

// act takes the subjects that it may loosen or destroy.
func act(op protocol.Operation, subjects ...string) state.Act {
	return state.Act{Record: audit.Record{Operation: op}, Subjects: subjects}
}

// changeAndBackUp makes a change that no backup holds yet. The record comes before the
// backup, which hands out every key, and that before the store: no file is ever wrapped
// under a key that no backup holds.
func (m Manager) changeAndBackUp(ctx context.Context, p keyring.Proposal) (changed Changed, err error) {
	cfg := m.Config()
	if cfg.Backup.Dir != "" {
		p.Discloses = m.disclosureTo(ctx, cfg.Backup.Recipients)
	}
	changed.Difference, err = m.Keys.Change(ctx, keyring.Proposal{
		Act: p.Act,
		Edit: func(ring *keyring.Ring, record *audit.Record) error {
			if cfg.Backup.Mirror(cfg.URL).Hangs() {
				// The backup would hang too, and keep the lock from everyone else.
				return backup.ErrHangs
			}
			if err := p.Edit(ring, record); err != nil {
				return err
			}
			if cfg.Backup.Dir != "" {
				ring.MarkBackedUp(state.Now())
			}
			return nil
		},
		BeforeStore: func(ring *keyring.Ring) (err error) {
			if p.BeforeStore != nil {
				if err := p.BeforeStore(ring); err != nil {
					return err
				}
			}
			changed.Backup, err = cfg.Backup.Write(ring, state.Now())
			if err != nil {
				return fmt.Errorf("the keyring was not changed: %w", err)
			}
			return nil
		},
	})
	return changed, err
}

// disclosureTo names whoever would get every key without any start or reload having said so.
// A command reads the file as it is now.
func (m Manager) disclosureTo(ctx context.Context, recipients []backup.Recipient) (d state.Difference) {
	var texts []string
	for _, recipient := range recipients {
		texts = append(texts, string(recipient))
	}
	for _, recipient := range m.Access.NewRecipients(ctx, texts) {
		d.AddWidening(state.BackupForNewRecipient, recipient,
			"every key backed up for %s, which is not among the backup.recipients in effect", recipient)
	}
	return d
}

// Disable stops a version from unwrapping.
func (m Manager) Disable(ctx context.Context, id envelope.VersionID) error {
	return m.changeVersion(ctx, protocol.KeysDisable, id, (*keyring.Ring).Disable)
}

// Enable reverses [Manager.Disable].
func (m Manager) Enable(ctx context.Context, id envelope.VersionID) error {
	return m.changeVersion(ctx, protocol.KeysEnable, id, (*keyring.Ring).Enable)
}

// Destroy forgets a version's key, if confirm agrees. It asks only about a
// version that can be destroyed, and holds no lock while it waits.
func (m Manager) Destroy(ctx context.Context, id envelope.VersionID, confirm func() error) error {
	refused := m.Keys.Ring().MayDestroy(id, state.Now())
	if refused == nil && !m.Gate.DryRun {
		refused = confirm()
	}
	if refused != nil {
		return m.Gate.Refuse(versionAct(protocol.KeysDestroy, id), refused)
	}
	if err := m.changeVersion(ctx, protocol.KeysDestroy, id, (*keyring.Ring).Destroy); err != nil {
		return err
	}
	if err := m.Keys.MirrorErr(); err != nil {
		return fmt.Errorf("the key is deleted from the keyring, but stays in the mirror in %s until a running service can write there: %w",
			m.Config().Backup.Dir, err)
	}
	return nil
}

func versionAct(op protocol.Operation, id envelope.VersionID) state.Act {
	a := act(op, keyring.Subject(id))
	a.Record.KeyVersion = id
	return a
}

type versionEdit func(*keyring.Ring, envelope.VersionID, time.Time) error

func (m Manager) changeVersion(ctx context.Context, op protocol.Operation, id envelope.VersionID, edit versionEdit) error {
	_, err := m.Keys.Change(ctx, keyring.Proposal{
		Act:  versionAct(op, id),
		Edit: func(ring *keyring.Ring, _ *audit.Record) error { return edit(ring, id, state.Now()) },
	})
	return err
}

// RotateSigningKey replaces the key that signs the service's own tokens, and
// returns the new one's id.
func (m Manager) RotateSigningKey(ctx context.Context, overlap time.Duration) (id string, err error) {
	_, err = m.Keys.Change(ctx, keyring.Proposal{
		Act: act(protocol.KeysRotateSigning),
		Edit: func(ring *keyring.Ring, record *audit.Record) error {
			key, err := ring.RotateSigningKey(state.Now(), overlap)
			id = key.ID
			record.Detail = fmt.Sprintf("new signing key %s, overlap %v", key.ID, overlap)
			return err
		},
	})
	return id, err
}

// Backup writes the keyring to a new file at path, or in the backup folder if path is
// empty, and returns where. With no recipients it takes the configuration's.
func (m Manager) Backup(ctx context.Context, path string, recipients []backup.Recipient) (string, error) {
	settings := m.Config().Backup
	if len(recipients) > 0 {
		settings.Recipients = recipients
	}
	switch {
	case len(settings.Recipients) == 0:
		return "", errors.New("a backup needs a recipient: give --recipient or set backup.recipients; `kacls keys recovery-identity FILE` makes one")
	case path == "-":
		return "", errors.New("a backup goes to a file, so that it is known to be stored; give --output a name")
	case path == "" && settings.Dir == "":
		return "", errors.New("a backup needs a place: give --output or set backup.dir")
	}
	_, err := m.Keys.Change(ctx, keyring.Proposal{
		Act: state.Act{
			Record:    audit.Record{Operation: protocol.KeysBackup, Detail: fmt.Sprintf("for %s", settings.Recipients)},
			Discloses: m.disclosureTo(ctx, settings.Recipients),
		},
		Edit: func(ring *keyring.Ring, _ *audit.Record) error {
			ring.MarkBackedUp(state.Now())
			return nil
		},
		// After the record: a backup is every key, handed to its recipients.
		BeforeStore: func(ring *keyring.Ring) (err error) {
			if path != "" {
				return backup.Write(path, ring, settings.Recipients)
			}
			path, err = settings.Write(ring, state.Now())
			return err
		},
	})
	return path, err
}
