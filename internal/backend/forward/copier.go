// Package forward sends audit records on to standard output and to syslog. It
// reads them from the stored log, so a slow receiver delays no request, and
// after an outage it goes on where it stopped.
package forward

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

const (
	// A batch ends at either limit, so that a slow receiver finishes it in time.
	batchLines = 1000
	batchBytes = 1 << 20
	// lease is how long one replica keeps the work to itself after a step, so
	// that the receiver does not get each record from all of them.
	lease = 15 * time.Second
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
	log      auditlog.Archive
	document *cursorDocument
	receiver Receiver
	id       string

	// saved is the cursor as we last stored it, with what we have sent since.
	saved cursor
}

// New returns a copier that keeps its progress under name.
func New(follower auditlog.Follower, home Home, name string, receiver Receiver) *Copier {
	return &Copier{log: follower.Log, document: openCursor(follower.Log, home, name), receiver: receiver, id: rand.Text()}
}

var errHeld = errors.New("another replica is copying")

// Step sends what is new, or as much of it as a few seconds allow.
func (c *Copier) Step(ctx context.Context) error {
	if err := c.step(ctx); !errors.Is(err, errHeld) {
		return err
	}
	return nil
}

func (c *Copier) step(ctx context.Context) error {
	if time.Until(c.saved.Until) < lease*5/6 {
		if err := c.save(ctx, c.saved.Sent, time.Now().Add(lease)); err != nil {
			return err
		}
	}
	heads, err := c.log.Heads(ctx)
	if err != nil {
		return err
	}
	for stop := time.Now().Add(lease / 3); time.Now().Before(stop); {
		lines, sent, err := c.nextBatch(ctx, heads)
		if err != nil || len(lines) == 0 {
			return err
		}
		if err := c.receiver.Send(ctx, lines); err != nil {
			return err
		}
		// Also if saving fails, as it does when a shutdown comes in between.
		c.saved.Sent = sent
		if err := c.save(ctx, sent, time.Now().Add(lease)); err != nil {
			return err
		}
	}
	return nil
}

// nextBatch returns lines that are not yet sent, and the progress that sending
// them makes. It stops at the heads: what comes after may not be durable yet.
func (c *Copier) nextBatch(ctx context.Context, heads [][]byte) (batch [][]byte, sent map[audit.ChainID]uint64, _ error) {
	sent = make(map[audit.ChainID]uint64, len(heads))
	size := 0
	for _, line := range heads {
		head, err := auditlog.LinkOf(line)
		if err != nil {
			continue
		}
		sent[head.Chain] = c.saved.Sent[head.Chain]
		if sent[head.Chain] >= head.Seq || len(batch) == batchLines || size >= batchBytes {
			continue
		}
		lines, err := c.log.After(ctx, head.Chain, sent[head.Chain], batchLines-len(batch))
		if err != nil {
			return nil, nil, err
		}
		for _, line := range lines {
			if link, err := auditlog.LinkOf(line); err == nil && link.Seq <= head.Seq && size < batchBytes {
				batch, size, sent[head.Chain] = append(batch, line), size+len(line), link.Seq
			}
		}
	}
	return batch, sent, nil
}

// save takes or keeps the lease until a time. It stores sent only if we held the
// lease already, since another holder has gone further.
func (c *Copier) save(ctx context.Context, sent map[audit.ChainID]uint64, until time.Time) error {
	var next cursor
	err := c.document.Update(ctx, func(stored *cursor) error {
		switch left := time.Until(stored.Until); {
		case stored.Holder == c.id:
			stored.Sent = sent
		case left > 0 && left <= 2*lease: // A longer one is a clock's mistake.
			return errHeld
		}
		stored.Holder, stored.Until, stored.Turn = c.id, until, stored.Turn+1
		next = *stored
		return nil
	})
	if err == nil {
		c.saved = next
	}
	return err
}

// Finish sends the last records, and lets another process take over at once,
// even if they could not be sent.
func (c *Copier) Finish(ctx context.Context) error {
	err := c.Step(ctx)
	if !c.saved.Until.After(time.Now()) {
		return err
	}
	// A receiver that hangs has used up ctx.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	return errors.Join(err, c.save(ctx, c.saved.Sent, time.Time{}))
}
