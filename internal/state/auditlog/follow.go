package auditlog

import (
	"context"
	"log/slog"
	"maps"
	"time"

	"kacls/internal/core/audit"
)

// Follower reads the log as it grows.
type Follower struct {
	Log Archive
	// Keys returns the service's audit keys, as far as this process knows them.
	Keys   func() Keys
	Logger *slog.Logger
}

// Progress is the last record that a reader has had of each chain.
type Progress map[audit.ChainID]uint64

// ProgressAt returns that of a reader who has had the records from before a time,
// and no others. It reads a few lines of the chains that were written since.
func ProgressAt(ctx context.Context, log Archive, at time.Time) (Progress, error) {
	heads, err := log.Heads(ctx)
	if err != nil {
		return nil, err
	}
	// A record bears the time at which its request began, so a chain is only roughly in order.
	const disorder = 30 * time.Second
	older := func(line []byte) bool {
		written, ok := TimeOf(line)
		return ok && written.Before(at.Add(-disorder))
	}
	progress := Progress{}
	for _, line := range heads {
		head, err := LinkOf(line)
		if err != nil {
			continue
		}
		low, high := uint64(0), head.Seq
		if older(line) {
			low = high
		}
		for low < high {
			middle := low + (high-low)/2
			lines, err := log.After(ctx, head.Chain, middle, 1)
			if err != nil {
				return nil, err
			}
			if len(lines) == 1 && older(lines[0]) {
				low = middle + 1
			} else {
				high = middle
			}
		}
		progress[head.Chain] = low
	}
	return progress, nil
}

// Follow visits the durable records after p that q selects, chain by chain, and moves
// p past them, also if it fails part of the way. It passes over the chain own.
func (p Progress) Follow(ctx context.Context, log Archive, q Query, own audit.ChainID, visit func(*audit.Record)) error {
	const batch = 1000
	heads, err := log.Heads(ctx)
	if err != nil {
		return err
	}
	sieve, stored := q.Sieve(), make(map[audit.ChainID]bool, len(heads))
	for _, line := range heads {
		head, err := LinkOf(line)
		if err != nil {
			continue
		}
		if stored[head.Chain] = true; head.Chain == own {
			p[own] = head.Seq
		}
		for p[head.Chain] < head.Seq {
			if err := ctx.Err(); err != nil {
				return err
			}
			lines, err := log.After(ctx, head.Chain, p[head.Chain], int(min(batch, head.Seq-p[head.Chain])))
			if err != nil {
				return err
			}
			// Verification reports what is missing or damaged. Here it must not hold up the rest.
			next := p[head.Chain] + batch
			for _, line := range lines {
				if !sieve.Passes(line) {
					continue
				}
				if e, err := ParseEntry(line); err == nil && e.Seq <= head.Seq && q.Matches(&e.Record) {
					visit(&e.Record)
				}
			}
			if len(lines) > 0 {
				if last, err := LinkOf(lines[len(lines)-1]); err == nil && last.Seq > p[head.Chain] {
					next = last.Seq
				}
			}
			p[head.Chain] = min(next, head.Seq)
		}
	}
	maps.DeleteFunc(p, func(chain audit.ChainID, _ uint64) bool { return !stored[chain] })
	return nil
}
