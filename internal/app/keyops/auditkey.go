package keyops

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"slices"

	"kacls/internal/app/evidence"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/keyring"
	"kacls/internal/state/replicas"
)

// RotatedAuditKey says how the log verified under the old key, and which backup has the new.
type RotatedAuditKey struct {
	evidence.Report
	Backup string
	// Unconfirmed names the replicas of an older release, which cannot say that they have followed.
	Unconfirmed []string
}

// RotateAuditKey replaces the audit key and the key of the documents. Until its last step the
// old keys stay in force beside the new, so a run that breaks off loses nothing and can be
// repeated. trustRetired is for a log that was restored from before an earlier run, and so
// has lost that run's word for it.
func (m Manager) RotateAuditKey(ctx context.Context, log auditlog.Source, trustRetired bool) (rotated RotatedAuditKey, err error) {
	if m.Gate.DryRun {
		return rotated, m.planAuditKey(ctx)
	}
	next, err := m.addAuditKey(ctx)
	if err != nil {
		return rotated, err
	}
	// What a replica signs or seals with the old key after the next steps would not count.
	signsWithNext := func(r replicas.Replica) bool { return bytes.Equal(r.AuditKey, next) }
	rotated.Unconfirmed, err = replicas.In(m.Store).Await(ctx, signsWithNext)
	if err != nil {
		return rotated, err
	}
	// A thief of the old key could have approved any of them.
	if _, err := m.Grants.EndAll(ctx, state.Author{}, protocol.KeysRotateAudit, state.Now()); err != nil {
		return rotated, err
	}
	if err := m.resealDocuments(ctx); err != nil {
		return rotated, err
	}
	rotated.Report, err = m.vouch(ctx, log, trustRetired)
	if err != nil {
		return rotated, err
	}
	retired, err := m.changeAndBackUp(ctx, keyring.Proposal{
		Act: act(protocol.KeysRotateAudit),
		Edit: func(ring *keyring.Ring, record *audit.Record) error {
			ring.RetireAuditKeys(next)
			record.Detail = "the older keys are retired"
			return nil
		},
	})
	rotated.Backup = retired.Backup
	return rotated, err
}

func (m Manager) addAuditKey(ctx context.Context) (next ed25519.PublicKey, err error) {
	_, err = m.Keys.Change(ctx, keyring.Proposal{
		Act: act(protocol.KeysRotateAudit),
		Edit: func(ring *keyring.Ring, record *audit.Record) error {
			next = ring.AddAuditKey()
			record.Detail = "a new key signs from now on"
			return nil
		},
	})
	return next, err
}

// planAuditKey returns the dry run of all the steps together.
func (m Manager) planAuditKey(ctx context.Context) error {
	_, err := m.Keys.Change(ctx, keyring.Proposal{
		Act: act(protocol.KeysRotateAudit),
		Edit: func(ring *keyring.Ring, _ *audit.Record) error {
			ring.RetireAuditKeys(ring.AddAuditKey())
			return nil
		},
	})
	plan, ok := errors.AsType[*state.DryRun](err)
	if !ok {
		return err
	}
	_, err = m.Grants.EndAll(ctx, state.Author{}, protocol.KeysRotateAudit, state.Now())
	if ended, ok := errors.AsType[*state.DryRun](err); ok {
		plan.Difference = append(plan.Difference, ended.Difference...)
	} else if err != nil {
		return err
	}
	return plan
}

func (m Manager) resealDocuments(ctx context.Context) error {
	if err := m.Gate.SealedIn(m.Store).Reseal(ctx); err != nil {
		return err
	}
	if mirror := m.Gate.Mirror(); mirror != nil && m.Keys.MirrorShut() == nil {
		// What stays behind is written again from the store, once it no longer opens.
		_ = m.Gate.SealedIn(mirror).Reseal(ctx)
	}
	return nil
}

// vouch signs the end of every chain, and what retention has removed, with the new key.
func (m Manager) vouch(ctx context.Context, log auditlog.Source, trustRetired bool) (evidence.Report, error) {
	const headsPerRecord = 500
	keys := m.Keys.Ring().AuditPublicKeys()
	detail := "the new key vouches for these chains"
	if trustRetired {
		keys = auditlog.Keys{Current: keys.All()}
		detail += ", on the operator's word for those of retired keys"
	}
	report, err := evidence.Verify(ctx, log, keys, m.Heads.Known())
	if err != nil {
		return report, err
	}
	pruned, err := evidence.Restate(ctx, m.Store, keys)
	if err != nil {
		return report, err
	}
	for some := range slices.Chunk(report.Heads, headsPerRecord) {
		record := audit.Record{Operation: protocol.KeysRotateAudit, Vouches: some, Pruned: pruned, Detail: detail}
		if err := m.Gate.Record(record); err != nil {
			return report, err
		}
		pruned = nil
	}
	return report, nil
}
