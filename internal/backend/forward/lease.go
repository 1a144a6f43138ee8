package forward

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"kacls/internal/state"
	"kacls/internal/state/auditlog"
)

const (
	// lease is how long one replica keeps the work to itself after a step, so
	// that the receiver does not get each record from all of them.
	lease = 15 * time.Second
	// renewAfter spares the store a write at each step.
	renewAfter = lease / 6
	// stepTime is how long a step goes on reading. It leaves most of the lease for a slow receiver.
	stepTime = lease / 3
)

var errHeld = errors.New("another replica is copying")

// leasedCursor is this process's hold on a cursor that all replicas share.
type leasedCursor struct {
	document *cursorDocument
	holder   string
	// saved is the cursor as we last stored it.
	saved cursor
}

func newLeasedCursor(log auditlog.Archive, gate *state.Gate, name string) *leasedCursor {
	return &leasedCursor{document: openCursor(log, gate, name), holder: rand.Text()}
}

// renew is [leasedCursor.save] if the lease needs it.
func (c *leasedCursor) renew(ctx context.Context, sent auditlog.Progress) (overtaken bool, _ error) {
	if time.Until(c.saved.Until) >= lease-renewAfter {
		return false, nil
	}
	return c.save(ctx, sent)
}

// save takes or keeps the lease, and stores sent. It reports whether another replica has
// changed the cursor since we last did. The place that counts is then the one in c.saved.
func (c *leasedCursor) save(ctx context.Context, sent auditlog.Progress) (overtaken bool, _ error) {
	turn := c.saved.Turn
	if err := c.update(ctx, sent, time.Now().Add(lease)); err != nil {
		return false, err
	}
	return c.saved.Turn != turn+1, nil
}

// release stores sent, and lets another process take over at once.
func (c *leasedCursor) release(ctx context.Context, sent auditlog.Progress) error {
	if !c.saved.Until.After(time.Now()) {
		return nil
	}
	return c.update(ctx, sent, time.Time{})
}

// update stores sent only if we held the lease already, since another holder has gone further.
func (c *leasedCursor) update(ctx context.Context, sent auditlog.Progress, until time.Time) error {
	var next cursor
	err := c.document.Note(ctx, func(stored *cursor) error {
		if stored.Holder == c.holder {
			stored.Sent = sent
		} else if isRunning(stored.Until) {
			return errHeld
		}
		stored.Holder = c.holder
		stored.Until = until
		stored.Turn++
		next = *stored
		return nil
	})
	if err != nil {
		return err
	}
	c.saved = next
	return nil
}

// isRunning takes a lease that ends too far ahead for a clock's mistake.
func isRunning(until time.Time) bool {
	left := time.Until(until)
	return left > 0 && left <= 2*lease
}
