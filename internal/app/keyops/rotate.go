package keyops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"kacls/internal/backend/custodian/locate"
	"kacls/internal/core/audit"
	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
)

// Rotated says what a rotation made.
type Rotated struct {
	Changed
	Version envelope.VersionID
}

// checkResident comes before any record, since a URI that is refused may hold a secret.
func checkResident(uri custody.URI) error { return cmp.Or(locate.Check(uri), locate.CanReside(uri)) }

// taken returns an id that the keyring lacks and a backup has, and that must not be given out again.
func (m Manager) taken(ring *keyring.Ring) envelope.VersionID {
	_, id := m.Config().Backup.Ahead(ring)
	return id
}

// Rotate adds a primary version: a random key, or the one at resident.
func (m Manager) Rotate(ctx context.Context, resident custody.URI) (rotated Rotated, err error) {
	if resident != "" {
		if err := checkResident(resident); err != nil {
			return Rotated{}, fmt.Errorf("--resident: %w", err)
		}
	}
	rotated.Changed, err = m.changeAndBackUp(ctx, keyring.Proposal{
		Act: act(protocol.KeysRotate),
		Edit: func(ring *keyring.Ring, record *audit.Record) error {
			key := keyring.Material{Resident: resident}
			if resident != "" {
				record.Detail = "resident in " + string(resident)
				check, err := m.Keys.TryResident(ctx, key)
				if err != nil {
					return err
				}
				key.Checks = [][]byte{check}
			}
			v, err := ring.Rotate(state.Now(), key, m.taken(ring))
			rotated.Version = v.ID
			record.KeyVersion = v.ID
			return err
		},
	})
	return rotated, err
}

// RotateIfDue keeps a version staged, and promotes it when the primary has reached the
// age of rotate_every. It looks again under the store's lock, so that of several
// replicas one acts.
func (m Manager) RotateIfDue(ctx context.Context, now time.Time) error {
	op := m.due(m.Keys.Ring(), now)
	if op == "" {
		return nil
	}
	_, err := m.changeAndBackUp(ctx, keyring.Proposal{
		// With no subjects, the schedule may loosen nothing.
		Act: state.Act{Record: audit.Record{Operation: op, Detail: "scheduled"}, Subjects: []string{}},
		Edit: func(ring *keyring.Ring, record *audit.Record) error {
			if m.due(ring, now) != op {
				return state.ErrNoChange
			}
			if ring.Staged().ID == 0 {
				if _, err := ring.Stage(now, m.taken(ring)); err != nil {
					return err
				}
			}
			record.KeyVersion = ring.Staged().ID
			if op == protocol.KeysStage {
				return nil
			}
			ring.Promote(ring.Staged().ID, now)
			_, err := ring.Stage(now, m.taken(ring))
			return err
		},
	})
	if errors.Is(err, state.ErrNoChange) {
		return nil
	}
	return err
}

// due returns what the schedule has to do, or "". It leaves a resident primary alone: a key
// in memory must not replace one in a device unasked.
func (m Manager) due(ring *keyring.Ring, now time.Time) protocol.Operation {
	every := m.Config().RotateEvery
	primary := ring.Primary()
	switch {
	case every == 0, primary.ID == 0, primary.Resident != "":
		return ""
	case now.Sub(primary.Promoted) >= every:
		return protocol.KeysRotate
	case ring.Staged().ID == 0:
		return protocol.KeysStage
	}
	return ""
}

// Relocated says which versions have a new URI.
type Relocated struct {
	Changed
	Versions []envelope.VersionID
}

// Relocate changes the URI of a version's resident key, if its check value opens
// there. Other versions with that key move too.
func (m Manager) Relocate(ctx context.Context, id envelope.VersionID, to custody.URI) (relocated Relocated, err error) {
	if err := checkResident(to); err != nil {
		return Relocated{}, err
	}
	relocated.Changed, err = m.changeAndBackUp(ctx, keyring.Proposal{
		Act: state.Act{Record: audit.Record{Operation: protocol.KeysRelocate, KeyVersion: id}},
		Edit: func(ring *keyring.Ring, record *audit.Record) (err error) {
			relocated.Versions, err = m.Keys.Relocate(ctx, ring, id, to)
			record.Detail = fmt.Sprintf("the versions %v, to %s", relocated.Versions, to)
			return err
		},
	})
	return relocated, err
}
