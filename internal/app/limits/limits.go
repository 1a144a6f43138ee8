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
	"kacls/internal/state/blocklist"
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
	Blocks   *blocklist.List
	// Settings returns those in force.
	Settings func() *service.Settings
	// LastWritten returns this process's last record, if it has one.
	LastWritten func() []audit.Head
	Block       func(ctx context.Context, target blocks.Target, reason string) error
	Record      func(audit.Record) error
	Logger      *slog.Logger
}

// Enforcer follows the audit log for the tally. Only TimesMet may be called concurrently.
type Enforcer struct {
	parts   Parts
	records *auditlog.Subscription

	// limits are those for which the log has been read as far as progress.
	limits   tally.Limits
	progress auditlog.Progress
	// caughtUp is set once the past has been read, and all further records are news.
	caughtUp bool

	mu  sync.Mutex
	met map[tally.Action]uint64
}

// New returns an enforcer that has counted nothing yet.
func New(parts Parts) *Enforcer {
	return &Enforcer{parts: parts, records: parts.Follower.Subscribe("limits"), met: map[tally.Action]uint64{}}
}

// Recount comes before the first request, so that a restart gives nobody a fresh count.
func (e *Enforcer) Recount(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, recountDeadline)
	defer cancel()
	if err := e.followOpenings(ctx); err != nil {
		e.parts.Logger.Warn("the limits count too little until the audit log has been read", "error", err)
	}
}

// Enforce acts on what was due before it read the log. The record of a lift follows the
// block's end at once, so a count from before a lift does not block again.
func (e *Enforcer) Enforce(ctx context.Context) error {
	due := e.parts.Tally.Due()
	reading, cancel := context.WithTimeout(ctx, readDeadline)
	defer cancel()
	readErr := e.followOpenings(reading)
	for _, met := range due {
		if !e.parts.Tally.IsDue(met) {
			continue
		}
		if err := e.actOn(ctx, met); err != nil {
			return errors.Join(readErr, err)
		}
		e.parts.Tally.Settle(met)
	}
	return readErr
}

// followOpenings counts what other processes have recorded. After a start or a change
// of the limits, it reads as far back as they reach.
func (e *Enforcer) followOpenings(ctx context.Context) error {
	settings := e.parts.Settings()
	limits := settings.Openings
	if !slices.EqualFunc(limits, e.limits, countAlike) {
		e.limits = limits
		e.progress = nil
		e.caughtUp = false
	}
	if len(limits) == 0 {
		return nil
	}
	query := countedRecords(limits)
	if e.progress == nil {
		start, err := e.parts.Follower.ProgressAt(ctx, query.Since)
		if err != nil {
			return err
		}
		e.progress = start
	}
	e.skipOwnRecords()
	_, err := e.records.Follow(ctx, e.progress, func(batch auditlog.Batch) error {
		for record := range batch.Records(query) {
			e.count(settings, record)
		}
		e.progress = batch.Progress
		return nil
	})
	if err != nil {
		return err
	}
	e.caughtUp = true
	return nil
}

func countAlike(a, b *tally.Limit) bool {
	return a.Name == b.Name && a.Resources == b.Resources && a.Per == b.Per && a.Condition() == b.Condition()
}

// countedRecords selects the records that matter to any of limits now.
func countedRecords(limits tally.Limits) auditlog.Query {
	var longest time.Duration
	for _, limit := range limits {
		longest = max(longest, limit.Per)
	}
	return auditlog.Query{
		Operations: append(tally.Operations(), tally.Acts()...),
		Outcomes:   []audit.Outcome{audit.Allowed},
		Since:      time.Now().Add(-longest),
	}
}

// skipOwnRecords leaves out what the tally has counted as this process wrote it. That is
// not so for the past, when the limits may have been others.
func (e *Enforcer) skipOwnRecords() {
	e.records.Except = ""
	if !e.caughtUp {
		return
	}
	for _, own := range e.parts.LastWritten() {
		e.records.Except = own.Chain
		e.progress[own.Chain] = own.Seq
	}
}

func (e *Enforcer) count(settings *service.Settings, record *audit.Record) {
	// A clock that is ahead would make all else look expired.
	if now := time.Now(); record.Time.After(now) {
		record.Time = now
	}
	if !record.Operation.IsMethod() {
		e.parts.Tally.LearnAct(settings.Openings, record)
		return
	}
	certain, presumed := settings.LimitsFor(record)
	e.parts.Tally.Learn(certain, record, e.caughtUp)
	// The replica that saw the claims may have rightly left the user out.
	e.parts.Tally.Learn(presumed, record, false)
}

func (e *Enforcer) actOn(ctx context.Context, met tally.Met) error {
	limit := met.Limit
	if limit.Action == tally.Block {
		user := blocks.Target{User: met.User}
		// Another replica may have been first, and an admin's own reason must stay.
		// If the list cannot be read, the last one known will do.
		_ = e.parts.Blocks.Refresh(ctx)
		if e.parts.Blocks.Has(user) {
			return nil
		}
		reason := fmt.Sprintf("went past the limit %s of %v", limit.Name, limit)
		if err := e.parts.Block(ctx, user, reason); err != nil {
			return err
		}
	}
	e.parts.Logger.Warn("a user has exceeded a limit",
		"limit", limit.Name, "action", limit.Action, "user", met.User, "request_id", met.RequestID)
	err := e.parts.Record(audit.Record{
		Operation: protocol.LimitMet,
		User:      met.User,
		Limit:     limit.Name,
		Detail:    fmt.Sprintf("went past %v with the request %s; the action is %s", limit, met.RequestID, limit.Action),
	})
	if err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.met[limit.Action]++
	return nil
}

// TimesMet counts, by action, the records of a limit met that this process has written.
func (e *Enforcer) TimesMet() map[tally.Action]uint64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	return maps.Clone(e.met)
}
