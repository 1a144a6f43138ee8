package service

import (
	"context"
	"errors"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/core/blocks"
	"kacls/internal/core/protocol"
	"kacls/internal/core/takeout"
)

// grantDeadline bounds the wait for the store's lock on the grants.
const grantDeadline = 4 * time.Second

// Grants counts keys against approved takeouts.
type Grants interface {
	Spend(ctx context.Context, u takeout.Use, now time.Time) (takeout.ID, error)
}

// checkGrant is the last check before an admin gets a key, so that a request
// that fails another costs the grant nothing.
func (r *request) checkGrant() error {
	if !r.NeedsGrant(&r.record) {
		return nil
	}
	if err := r.checkSpace(); err != nil {
		return err
	}
	// Waiting for the store is no use of a processor.
	r.releaseProcessor()
	ctx, cancel := context.WithTimeout(r.ctx, grantDeadline)
	defer cancel()
	id, err := r.Grants.Spend(ctx, takeout.Use{
		Admin:     r.who.Email(),
		Approvers: r.Admins.Unblocked(r.Blocks),
		Blocked:   func(user address.Email) bool { return r.Blocks.Has(blocks.Target{User: user}) },
		Resource:  r.record.ResourceName,
		Owners:    r.record.Owners,
	}, r.now)
	switch {
	case errors.Is(err, takeout.ErrNoGrant):
		return protocol.Refuse(protocol.ApprovalRequired, "takeout needs a grant that a second admin has approved, and none of yours is active and covers this key")
	case err != nil:
		return protocol.Refuse(protocol.StoreUnavailable, "the takeout grants cannot be checked now").Because(err)
	}
	r.record.Grant = string(id)
	return nil
}
