package forward

import (
	"context"
	"errors"
	"maps"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

const (
	// gatherFor is the longest that a message waits for the log to fall quiet.
	gatherFor = 10 * time.Second
	// spacing is the least time between two messages.
	spacing = 30 * time.Second
	// The wait after a failure doubles, from firstRetry to lastRetry.
	firstRetry, lastRetry = 2 * time.Second, 2 * time.Minute
)

// Notifier tells one webhook of the records that people must hear of. It shares a
// [Copier]'s lease and cursor, so one replica tells of each, at least once.
type Notifier struct {
	copier  *Copier
	service string

	// read is ahead of the stored cursor by what is in the digest. It is nil
	// until we hold the lease.
	read   auditlog.Progress
	digest digest
	// oldest is when the digest got its first line, and next when it may be posted.
	oldest, next time.Time
	retry        time.Duration
	failure      error
}

// NewNotifier keeps its progress under name, and speaks for service.
func NewNotifier(follower auditlog.Follower, home Home, name, service string) *Notifier {
	return &Notifier{copier: New(follower, home, name, nil), service: service}
}

// Step reads what is new, and posts a message if one is due. It fails for as long
// as one is overdue.
func (n *Notifier) Step(ctx context.Context, to Webhook, now time.Time) error {
	if err := n.step(ctx, to, now); !errors.Is(err, errHeld) {
		return err
	}
	*n = Notifier{copier: n.copier, service: n.service}
	return nil
}

func (n *Notifier) step(ctx context.Context, to Webhook, now time.Time) error {
	c := n.copier
	if err := n.hold(ctx, now); err != nil {
		return err
	}
	reading, cancel := context.WithTimeout(ctx, lease/3)
	defer cancel()
	quiet := true
	unread := n.read.Follow(reading, c.log, newsworthy(), "", func(r *audit.Record) {
		if n.digest.add(r) {
			if quiet = false; n.oldest.IsZero() {
				n.oldest = now
			}
		}
	})
	if n.oldest.IsZero() || now.Before(n.next) || !quiet && now.Sub(n.oldest) < gatherFor {
		return errors.Join(unread, n.failure)
	}
	if n.failure = to.Post(ctx, n.digest.text(n.service), now); n.failure != nil {
		n.retry = min(max(2*n.retry, firstRetry), lastRetry)
		n.next = now.Add(n.retry)
		return errors.Join(unread, n.failure)
	}
	n.digest, n.oldest, n.next, n.retry = digest{ongoing: n.digest.ongoing}, time.Time{}, now.Add(spacing), 0
	return errors.Join(unread, c.save(ctx, n.told(), time.Now().Add(lease)))
}

// told is the progress that leaves nothing untold behind it.
func (n *Notifier) told() auditlog.Progress {
	if n.read == nil || !n.oldest.IsZero() {
		return n.copier.saved.Sent
	}
	return maps.Clone(n.read)
}

// hold takes or renews the lease.
func (n *Notifier) hold(ctx context.Context, now time.Time) (err error) {
	c := n.copier
	if time.Until(c.saved.Until) < lease*5/6 {
		turn := c.saved.Turn
		if err := c.save(ctx, n.told(), time.Now().Add(lease)); err != nil {
			return err
		}
		if c.saved.Turn != turn+1 {
			// Another replica has had the lease in between, and its cursor counts.
			*n = Notifier{copier: c, service: n.service}
		}
	}
	if n.read != nil {
		return nil
	}
	if len(c.saved.Sent) == 0 {
		// A new webhook is not told of the log's whole past.
		start, err := auditlog.ProgressAt(ctx, c.log, now)
		if err == nil {
			err = c.save(ctx, start, time.Now().Add(lease))
		}
		if err != nil {
			return err
		}
	}
	n.read = auditlog.Progress{}
	maps.Copy(n.read, c.saved.Sent)
	return nil
}

// Release lets another process take over at once. That one tells what is left.
func (n *Notifier) Release(ctx context.Context) error {
	if !n.copier.saved.Until.After(time.Now()) {
		return nil
	}
	return n.copier.save(ctx, n.told(), time.Time{})
}
