package forward

import (
	"context"
	"errors"
	"maps"
	"time"

	"kacls/internal/state"
	"kacls/internal/state/auditlog"
)

const (
	// gatherFor is the longest that a message waits for the log to fall quiet.
	gatherFor = 10 * time.Second
	// spacing is the least time between two messages.
	spacing = 30 * time.Second
	// The wait after a failure doubles, from firstRetry to lastRetry.
	firstRetry = 2 * time.Second
	lastRetry  = 2 * time.Minute
)

// Notifier tells one webhook of the records that people must hear of. It has a lease
// and a cursor as a [Copier] does, so one replica tells of each, at least once.
type Notifier struct {
	follower auditlog.Follower
	records  *auditlog.Subscription
	cursor   *leasedCursor
	service  string
	pending
}

// pending is what a notifier has read and not yet told. It is dropped when another
// replica takes over, since that one reads it again.
type pending struct {
	// read is ahead of the stored cursor by what is in the digest. It is nil
	// until we hold the lease.
	read   auditlog.Progress
	digest digest
	// oldest is when the digest got its first line, and zero while it has none.
	oldest time.Time
	// nextPost is the earliest time for the next message.
	nextPost time.Time
	retry    time.Duration
	failure  error
}

// NewNotifier keeps its progress under name, and speaks for service.
func NewNotifier(follower auditlog.Follower, gate *state.Gate, name, service string) *Notifier {
	return &Notifier{
		follower: follower,
		records:  follower.Subscribe(name),
		cursor:   newLeasedCursor(follower.Log, gate, name),
		service:  service,
	}
}

// Step reads what is new, and posts a message if one is due. It fails for as long
// as one is overdue.
func (n *Notifier) Step(ctx context.Context, to Webhook, now time.Time) error {
	err := n.step(ctx, to, now)
	if errors.Is(err, errHeld) {
		n.pending = pending{}
		return nil
	}
	return err
}

func (n *Notifier) step(ctx context.Context, to Webhook, now time.Time) error {
	if err := n.hold(ctx, now); err != nil {
		return err
	}
	// What was read is told, even if the rest cannot be.
	news, readErr := n.gather(ctx, now)
	if !n.isDue(now, news) {
		return errors.Join(readErr, n.failure)
	}
	return errors.Join(readErr, n.post(ctx, to, now))
}

// hold takes or renews the lease, and finds the place to read from.
func (n *Notifier) hold(ctx context.Context, now time.Time) error {
	overtaken, err := n.cursor.renew(ctx, n.told())
	if err != nil {
		return err
	}
	if overtaken {
		n.pending = pending{}
	}
	if n.read != nil {
		return nil
	}
	if len(n.cursor.saved.Sent) == 0 {
		// A new webhook is not told of the log's whole past.
		start, err := n.follower.ProgressAt(ctx, now)
		if err != nil {
			return err
		}
		if _, err := n.cursor.save(ctx, start); err != nil {
			return err
		}
	}
	n.read = auditlog.Progress{}
	maps.Copy(n.read, n.cursor.saved.Sent)
	return nil
}

// gather hands each new record that is newsworthy to the digest, and reports whether any was news.
func (n *Notifier) gather(ctx context.Context, now time.Time) (news bool, _ error) {
	ctx, cancel := context.WithTimeout(ctx, stepTime)
	defer cancel()
	_, err := n.records.Follow(ctx, n.read, func(batch auditlog.Batch) error {
		for record := range batch.Records(newsworthy()) {
			added := n.digest.add(record)
			news = news || added
		}
		n.read = batch.Progress
		return nil
	})
	// After an error, a change's last record may only be unread.
	if err == nil && n.digest.addUnfinished(now) {
		news = true
	}
	if news && n.oldest.IsZero() {
		n.oldest = now
	}
	return news, err
}

// isDue lets a message wait a little while news keeps coming.
func (n *Notifier) isDue(now time.Time, news bool) bool {
	if n.oldest.IsZero() || now.Before(n.nextPost) {
		return false
	}
	return !news || now.Sub(n.oldest) >= gatherFor
}

func (n *Notifier) post(ctx context.Context, to Webhook, now time.Time) error {
	n.failure = to.Post(ctx, n.digest.text(n.service), now)
	if n.failure != nil {
		n.retry = min(max(2*n.retry, firstRetry), lastRetry)
		n.nextPost = now.Add(n.retry)
		return n.failure
	}
	emptied := digest{ongoing: n.digest.ongoing, begun: n.digest.begun}
	n.pending = pending{read: n.read, digest: emptied, nextPost: now.Add(spacing)}
	overtaken, err := n.cursor.save(ctx, n.told())
	if overtaken {
		n.read = nil
	}
	return err
}

// told is the progress that leaves nothing untold behind it.
func (n *Notifier) told() auditlog.Progress {
	if n.read == nil || !n.oldest.IsZero() || len(n.digest.begun) > 0 {
		return n.cursor.saved.Sent
	}
	return n.read
}

// Release lets another process take over at once. That one tells what is left.
func (n *Notifier) Release(ctx context.Context) error {
	return n.cursor.release(ctx, n.told())
}
