package activity

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/store"
)

// Census counts the documents that each key version protects, from the audit log.
type Census struct {
	follower auditlog.Follower
	records  *auditlog.Subscription
	stored   store.Cache[census]
}

// NewCensus returns a census that keeps its result in documents.
func NewCensus(follower auditlog.Follower, documents store.Documents) *Census {
	return &Census{
		follower: follower,
		records:  follower.Subscribe("census"),
		stored:   store.Cache[census]{Documents: documents, Name: "census", Rebuilt: true},
	}
}

// Update counts the records that are new, and stores the result. It is for one caller at a time.
func (c *Census) Update(ctx context.Context) error {
	const savedEvery = 200_000
	for {
		r, err := c.read(ctx, c.records, savedEvery)
		if err != nil || !r.changed {
			return err
		}
		if err := c.stored.Update(ctx, r.mergeInto); err != nil {
			return err
		}
		if r.records < savedEvery {
			return nil
		}
	}
}

// documents returns each version's count. It takes a moment however long the log is.
func (c *Census) documents(ctx context.Context) func(envelope.VersionID) Documents {
	const (
		budget   = 50_000
		patience = 5 * time.Second
	)
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	// The answer itself names what is missing.
	quiet := c.follower
	quiet.Logger = slog.New(slog.DiscardHandler)
	r, err := c.read(ctx, quiet.Subscribe("census"), budget)
	return func(id envelope.VersionID) Documents {
		d := r.Versions[id].documents()
		d.Unread = r.unread
		d.PrunedBefore = r.PrunedBefore
		if err != nil {
			d.Failure = "reading the audit log: " + err.Error()
		} else if r.missed > 0 && r.PrunedBefore.IsZero() {
			d.Failure = fmt.Sprintf("%d of the audit log's records are missing or damaged. Run `kacls audit verify`.", r.missed)
		}
		return d
	}
}

// reading is the stored census, brought further in memory.
type reading struct {
	census
	// from is the place that was stored.
	from    auditlog.Progress
	changed bool
	records int
	// missed counts the records that were passed over, and unread those that are left.
	missed, unread uint64
}

var errBudgetSpent = errors.New("enough records for now")

// read goes on from the stored census for about budget records.
func (c *Census) read(ctx context.Context, records *auditlog.Subscription, budget int) (reading, error) {
	stored, err := c.stored.Get(ctx)
	if err != nil {
		return reading{}, err
	}
	r := reading{census: stored, from: stored.Read}
	started := time.Now().UTC().Truncate(time.Second)
	r.unread, err = records.Follow(ctx, r.from, func(batch auditlog.Batch) error {
		if r.records >= budget {
			return errBudgetSpent
		}
		for record := range batch.Records(auditlog.Query{}) {
			r.count(record)
		}
		r.Read = batch.Progress
		r.changed = true
		r.records += len(batch.Lines)
		r.missed += batch.Missed
		return nil
	})
	// A folder has no log until its first record.
	noLog := errors.Is(err, fs.ErrNotExist) && r.unread == 0
	if err != nil && !noLog && !errors.Is(err, errBudgetSpent) {
		return r, err
	}
	if r.unread == 0 {
		r.Complete = started
	}
	return r, nil
}

// mergeInto keeps what another replica has stored in the meantime.
func (r *reading) mergeInto(stored *census) error {
	for version, hashes := range r.Versions {
		for _, hash := range hashes {
			stored.add(version, hash)
		}
	}
	read := maps.Clone(r.Read)
	for chain := range read {
		movedByAnother := stored.Read[chain] != r.from[chain]
		if movedByAnother {
			read[chain] = max(read[chain], stored.Read[chain])
		}
	}
	stored.Read = read
	stored.Complete = later(stored.Complete, r.Complete)
	stored.PrunedBefore = later(stored.PrunedBefore, r.PrunedBefore)
	return nil
}

// census is what the log has shown so far. It outlives the records, and to count
// one twice changes nothing, so replicas need not take turns.
type census struct {
	Versions map[envelope.VersionID]sketch `json:"versions"`
	// Read is the last record counted in each chain.
	Read auditlog.Progress `json:"read"`
	// Complete is the last time at which no record was left to count.
	Complete     time.Time `json:"complete,omitzero"`
	PrunedBefore time.Time `json:"pruned_before,omitzero"`
}

func (c *census) count(r *audit.Record) {
	if name := auditlog.DocumentOf(r); name != "" {
		c.add(r.KeyVersion, hashOf(name))
	}
	if r.Pruned != nil && r.Pruned.Before.After(c.Complete) {
		c.PrunedBefore = later(c.PrunedBefore, r.Pruned.Before)
	}
}

func (c *census) add(version envelope.VersionID, hash uint64) {
	if c.Versions == nil {
		c.Versions = map[envelope.VersionID]sketch{}
	}
	c.Versions[version] = c.Versions[version].with(hash)
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
