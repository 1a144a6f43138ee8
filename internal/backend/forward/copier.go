// Package forward sends audit records on to standard output and to syslog. It
// reads them from the stored log, so a slow receiver delays no request, and
// after an outage it goes on where it stopped.
package forward

import (
	"context"
	"errors"
	"time"

	"kacls/internal/state"
	"kacls/internal/state/auditlog"
)

// Settings say where copies go.
type Settings struct {
	Stdout bool
	// Syslog is the zero value if there is no such receiver.
	Syslog Syslog
}

// Receiver takes lines of the log.
type Receiver interface {
	// Send returns nil only once the receiver has taken all the lines.
	Send(ctx context.Context, lines [][]byte) error
}

// Copier keeps one receiver up to date. A record arrives at least once; its chain
// and seq tell a repeat.
type Copier struct {
	records  *auditlog.Subscription
	cursor   *leasedCursor
	receiver Receiver
	// sent is ahead of the stored cursor if saving has failed.
	sent auditlog.Progress
}

// New returns a copier that keeps its progress under name.
func New(follower auditlog.Follower, gate *state.Gate, name string, receiver Receiver) *Copier {
	return &Copier{
		records:  follower.Subscribe(name),
		cursor:   newLeasedCursor(follower.Log, gate, name),
		receiver: receiver,
	}
}

// errStepOver leaves the rest of the log to the next step.
var errStepOver = errors.New("the step is over")

// Step sends what is new, or as much of it as a few seconds allow.
func (c *Copier) Step(ctx context.Context) error {
	err := c.step(ctx)
	if errors.Is(err, errHeld) || errors.Is(err, errStepOver) {
		return nil
	}
	return err
}

func (c *Copier) step(ctx context.Context) error {
	overtaken, err := c.cursor.renew(ctx, c.sent)
	if err != nil {
		return err
	}
	if overtaken {
		c.sent = c.cursor.saved.Sent
	}
	// The time counts from the first batch, or a slow store would let none through.
	var end time.Time
	_, err = c.records.Follow(ctx, c.sent, func(batch auditlog.Batch) error {
		if end.IsZero() {
			end = time.Now().Add(stepTime)
		} else if time.Now().After(end) {
			return errStepOver
		}
		return c.send(ctx, batch)
	})
	return err
}

func (c *Copier) send(ctx context.Context, batch auditlog.Batch) error {
	if len(batch.Lines) > 0 {
		if err := c.receiver.Send(ctx, batch.Lines); err != nil {
			return err
		}
	}
	// Before saving, which fails when a shutdown comes in between.
	c.sent = batch.Progress
	overtaken, err := c.cursor.save(ctx, c.sent)
	if err != nil {
		return err
	}
	if overtaken {
		c.sent = c.cursor.saved.Sent
		return errStepOver
	}
	return nil
}

// Finish sends the last records, and lets another process take over at once,
// even if they could not be sent.
func (c *Copier) Finish(ctx context.Context) error {
	err := c.Step(ctx)
	// A receiver that hangs has used up ctx.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	return errors.Join(err, c.cursor.release(ctx, c.sent))
}
