// Package limits keeps the tally of opened documents in step with the other replicas, and
// acts when a user goes past a limit.
package limits

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/core/tally"
	"kacls/internal/state/auditlog"
)

const (
	// recountDeadline is how long a start waits for the counts. Enforce reads the rest.
	recountDeadline = 30 * time.Second
	// readDeadline leaves Enforce time to act when the log is slow.
	readDeadline = 4 * time.Second
)

// Parts are what an [Enforcer] works with.
type Parts struct {
	Follower auditlog.Follower
	Tally    *tally.Tally
	Blocks   *blocks.List
	// Settings returns those in force.
	Settings func() *service.Settings
	// LastWritten returns this process's last record, if it has one.
	LastWritten func() []audit.Head
	Block       func(ctx context.Context, target blocks.Target, reason string) error
	Record      func(audit.Record) error
	Logger      *slog.Logger
}

// New returns an enforcer that has counted nothing yet.
func New(parts Parts) *Enforcer { return &Enforcer{parts: parts} }

// Enforcer follows the audit log for the tally. Only TimesMet may be called concurrently.
type Enforcer struct {
	parts Parts

	limits   tally.Limits
	progress auditlog.Progress
	// caughtUp is set once the past has been read, and all further records are news.
	caughtUp bool

	mu  sync.Mutex
	met map[tally.Action]uint64
}

// Recount comes before the first request, so that a restart gives nobody a fresh count.
func (e *Enforcer) Recount(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, recountDeadline)
	defer cancel()
	if err := e.followOpenings(ctx); err != nil {
		e.parts.Logger.Warn("the limits count too little until the audit log has been read", "error", err)
	}
}

// Enforce acts on what was due before it read the log. The record of a lift
// is there before the block ends, so no count from before a lift blocks again.
func (e *Enforcer) Enforce(ctx context.Context) error {
	due := e.parts.Tally.Due()
	reading, cancel := context.WithTimeout(ctx, readDeadline)
	defer cancel()
	unread := e.followOpenings(reading)
	for _, met := range due {
		if !e.parts.Tally.IsDue(met) {
			continue
		}
		if err := e.actOn(ctx, met); err != nil {
			return errors.Join(unread, err)
		}
		e.parts.Tally.Settle(met)
	}
	return unread
}

// followOpenings counts what other processes have recorded. After a start or a change
// of the limits, it reads as far back as they reach.
func (e *Enforcer) followOpenings(ctx context.Context) (err error) {
	settings := e.parts.Settings()
	limits := settings.Openings
	if !slices.EqualFunc(limits, e.limits, countAlike) {
		e.limits, e.progress, e.caughtUp = limits, nil, false
	}
	if len(limits) == 0 {
		return nil
	}
	var longest time.Duration
	for _, l := range limits {
		longest = max(longest, l.Per)
	}
	query := auditlog.Query{Operations: append(tally.Operations(), tally.Acts()...), Outcomes: []audit.Outcome{audit.Allowed}, Since: time.Now().Add(-longest)}
	if e.progress == nil {
		if e.progress, err = auditlog.ProgressAt(ctx, e.parts.Follower.Log, query.Since); err != nil {
			return err
		}
	}
	var own audit.ChainID
	if last := e.parts.LastWritten(); e.caughtUp && last != nil {
		own = last[0].Chain
	}
	err = e.progress.Follow(ctx, e.parts.Follower.Log, query, own, func(record *audit.Record) {
		// A clock that is ahead would make all else look expired.
		if now := time.Now(); record.Time.After(now) {
			record.Time = now
		}
		if record.Operation.IsMethod() {
			certain, presumed := settings.LimitsFor(record)
			e.parts.Tally.Learn(certain, record, e.caughtUp)
			// The replica that saw the claims may have rightly left the user out.
			e.parts.Tally.Learn(presumed, record, false)
		} else {
			e.parts.Tally.LearnAct(limits, record)
		}
	})
	e.caughtUp = e.caughtUp || err == nil
	return err
}

func countAlike(a, b *tally.Limit) bool {
	return a.Name == b.Name && a.Resources == b.Resources && a.Per == b.Per && a.Condition() == b.Condition()
}

func (e *Enforcer) actOn(ctx context.Context, met tally.Met) error {
	limit, user := met.Limit, blocks.Target{User: met.User}
	if limit.Action == tally.Block {
		// Another replica may have been first, and an admin's own reason must stay.
		if _ = e.parts.Blocks.Refresh(ctx); e.parts.Blocks.Has(user) {
			return nil
		}
		if err := e.parts.Block(ctx, user, fmt.Sprintf("went past the limit %s of %v", limit.Name, limit)); err != nil {
			return err
		}
	}
	e.parts.Logger.Warn("a user has exceeded a limit", "limit", limit.Name, "action", limit.Action, "user", met.User, "request_id", met.RequestID)
	err := e.parts.Record(audit.Record{
		Operation: protocol.LimitMet, User: met.User, Limit: limit.Name,
		Detail: fmt.Sprintf("went past %v with the request %s; the action is %s", limit, met.RequestID, limit.Action),
	})
	if err == nil {
		e.mu.Lock()
		defer e.mu.Unlock()
		if e.met == nil {
			e.met = map[tally.Action]uint64{}
		}
		e.met[limit.Action]++
	}
	return err
}

// TimesMet counts, by action, the records of a limit met that this process has written.
func (e *Enforcer) TimesMet() map[tally.Action]uint64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	return maps.Clone(e.met)
}
