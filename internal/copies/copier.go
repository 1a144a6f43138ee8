// Package copies sends audit records on to standard output and to syslog. It
// reads them from the stored log, so a slow receiver delays no request, and
// after an outage it goes on where it stopped.
package copies

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"maps"
	"time"

	"kacls/internal/audit"
	"kacls/internal/store"
)

const (
	batchSize = 1000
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
	// Send returns nil once the lines are handed over.
	Send(ctx context.Context, lines [][]byte) error
	// Confirm fails if what was sent before may not have arrived.
	Confirm() error
}

// cursor is the stored progress of one receiver.
type cursor struct {
	Sent   map[audit.ChainID]uint64 `json:"sent"`
	Holder string                   `json:"holder"`
	Until  time.Time                `json:"until"`
}

// Copier keeps one receiver up to date. A record arrives at least once; its chain
// and seq tell a repeat.
type Copier struct {
	log      audit.Archive
	document store.Typed[cursor]
	receiver Receiver
	id       string

	// saved is the cursor as we last stored it, and sent how far we have gone since.
	saved cursor
	sent  map[audit.ChainID]uint64
}

// New returns a copier that keeps its progress under name.
func New(s store.Store, name string, receiver Receiver) *Copier {
	return &Copier{log: s, document: store.Typed[cursor]{Documents: s, Name: store.Name("copy-" + name)}, receiver: receiver, id: rand.Text()}
}

var errHeld = errors.New("another replica is copying")

// Step sends what is new. What it sends counts as delivered only at the next
// step, if the receiver is still there: TCP accepts a write to a peer that has
// just died.
func (c *Copier) Step(ctx context.Context) error {
	err := c.step(ctx)
	if err != nil {
		c.sent = maps.Clone(c.saved.Sent)
	}
	if errors.Is(err, errHeld) {
		return nil
	}
	return err
}

func (c *Copier) step(ctx context.Context) error {
	if err := c.receiver.Confirm(); err != nil {
		return err
	}
	heads, err := c.log.Heads(ctx)
	if err != nil {
		return err
	}
	if !maps.Equal(c.sent, c.saved.Sent) || time.Until(c.saved.Until) < lease*2/3 {
		if err := c.save(ctx, time.Now().Add(lease)); err != nil {
			return err
		}
	}
	stop := time.Now().Add(lease / 3)
	sent := make(map[audit.ChainID]uint64, len(heads))
	for _, line := range heads {
		head, err := audit.LinkOf(line)
		if err != nil {
			continue
		}
		if sent[head.Chain], err = c.sendChain(ctx, head, stop); err != nil {
			return err
		}
	}
	c.sent = sent
	return nil
}

// sendChain stops at the head: what comes after it may not be durable yet.
func (c *Copier) sendChain(ctx context.Context, head audit.Link, stop time.Time) (uint64, error) {
	seq := c.sent[head.Chain]
	for seq < head.Seq && time.Now().Before(stop) {
		lines, err := c.log.After(ctx, head.Chain, seq, int(min(batchSize, head.Seq-seq))) //nolint:gosec // At most batchSize.
		if err != nil || len(lines) == 0 {
			return seq, err
		}
		last, err := audit.LinkOf(lines[len(lines)-1])
		if err == nil {
			err = c.receiver.Send(ctx, lines)
		}
		if err != nil {
			return seq, err
		}
		seq = last.Seq
	}
	return seq, nil
}

// save stores the progress, and takes or keeps the lease until a time.
func (c *Copier) save(ctx context.Context, until time.Time) error {
	var next cursor
	err := c.document.Update(ctx, func(stored *cursor) error {
		switch left := time.Until(stored.Until); {
		case stored.Holder == c.id:
			stored.Sent = c.sent
		case left > 0 && left <= 2*lease: // A longer one is a clock's mistake.
			return errHeld
		}
		stored.Holder, stored.Until = c.id, until
		next = *stored
		return nil
	})
	if err == nil {
		c.saved, c.sent = next, maps.Clone(next.Sent)
	}
	return err
}

// Finish sends the last records, and lets another process take over at once.
func (c *Copier) Finish(ctx context.Context) error {
	if err := c.Step(ctx); err != nil || !c.saved.Until.After(time.Now()) {
		return err
	}
	const lastWord = 100 * time.Millisecond
	time.Sleep(lastWord)
	if err := c.receiver.Confirm(); err != nil {
		return err
	}
	return c.save(ctx, time.Time{})
}

// Stream is a [Receiver] that prints lines as they are stored.
type Stream struct {
	Out io.Writer
	// writing yields the result of a write that has outlived its context.
	writing chan error
}

// Send implements [Receiver].
func (s *Stream) Send(ctx context.Context, lines [][]byte) error {
	if err := s.wait(ctx); err != nil {
		return err
	}
	// A full pipe blocks without regard to any deadline.
	done := make(chan error, 1)
	s.writing = done
	go func() {
		var err error
		for i := 0; i < len(lines) && err == nil; i++ {
			// One write each, so that another tenant's cannot cut into a line.
			_, err = s.Out.Write(append(lines[i], '\n'))
		}
		done <- err
	}()
	return s.wait(ctx)
}

func (s *Stream) wait(ctx context.Context) error {
	if s.writing == nil {
		return nil
	}
	select {
	case err := <-s.writing:
		s.writing = nil
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Confirm implements [Receiver].
func (*Stream) Confirm() error { return nil }
