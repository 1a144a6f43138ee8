package deployment

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kacls/internal/audit"
	"kacls/internal/keyring"
	"kacls/internal/operation"
)

// changeKeys applies one change to the keyring. The record is written before
// the change is stored, so that no change goes without one; a change that is
// refused or fails gets a record that says so.
func (d *Deployment) changeKeys(ctx context.Context, op operation.Name, change func(*keyring.Ring, *audit.Record, time.Time) error) error {
	record := audit.Record{Operation: op}
	outcome := audit.Failed
	err := d.Keys.Update(ctx, func(ring *keyring.Ring) error {
		if err := change(ring, &record, time.Now().UTC().Truncate(time.Second)); err != nil {
			outcome = audit.Refused
			return err
		}
		return d.Record(record)
	})
	if err == nil || errors.Is(err, errAuditUnwritable) {
		return err
	}
	record.Outcome, record.Detail = outcome, err.Error()
	return errors.Join(err, d.Record(record))
}

// RotateSigningKey replaces the key that signs the service's own tokens, and
// returns the new one's id.
func (d *Deployment) RotateSigningKey(ctx context.Context, overlap time.Duration) (id string, err error) {
	err = d.changeKeys(ctx, operation.KeysRotateSigning, func(ring *keyring.Ring, record *audit.Record, now time.Time) error {
		key, err := ring.RotateSigningKey(now, overlap)
		id, record.Detail = key.ID, fmt.Sprintf("new signing key %s, overlap %v", key.ID, overlap)
		return err
	})
	return id, err
}
