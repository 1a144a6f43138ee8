package auditlog

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"kacls/internal/core/audit"
)

// retryUnproven is how long a chain is left alone when nothing new in it can be proven.
// Looking costs a signature check for each line.
const retryUnproven = time.Minute

// Follower reads the log as it grows. Anyone who can write to the store can add
// lines and move heads, so it has one rule: a line is delivered, and a place moves
// to it, only if hashes link it to a line that one of the service's keys has signed.
//
// Records that are missing or damaged are passed over once a later one is proven,
// and the follower logs which they were.
type Follower struct {
	Log Archive
	// Keys returns the service's audit keys, as far as this process knows them.
	// Retired ones count, or a rotation would cut off a subscriber that is behind.
	Keys   func() Keys
	Logger *slog.Logger
}

// Subscription is one reader of the log. It is not safe for concurrent use.
type Subscription struct {
	// Except is a chain that the subscriber does not need, such as its own.
	Except audit.ChainID

	follower Follower
	logger   *slog.Logger
	unproven map[audit.ChainID]unprovenEnd
}

// unprovenEnd notes a chain whose head could not be reached.
type unprovenEnd struct {
	tried    time.Time
	reported bool
}

// Subscribe returns a subscription, which has the given name in the service's log.
func (f Follower) Subscribe(name string) *Subscription {
	return &Subscription{
		follower: f,
		logger:   f.Logger.With("reader", name),
		unproven: map[audit.ChainID]unprovenEnd{},
	}
}

// Follow hands take the durable records that come after from, in batches. The subscriber
// keeps its own place: the Progress of the last batch that it took is the next from.
//
// Follow stops at the first error of take, and returns it. It also returns how many
// records the heads claim beyond that place.
func (s *Subscription) Follow(ctx context.Context, from Progress, take func(Batch) error) (unread uint64, _ error) {
	heads, err := readHeads(ctx, s.follower.Log)
	if err != nil {
		return 0, err
	}
	out := newBatcher(from, heads, take, s.logger)
	s.forgetRemoved(out.taken)
	for _, head := range heads {
		if head.chain == s.Except {
			continue
		}
		err = s.followChain(ctx, head, out)
		if err != nil {
			break
		}
	}
	// Also after a failed read, so that a slow store does not undo each attempt.
	err = errors.Join(err, out.flush())
	return out.taken.behind(heads), err
}

func (s *Subscription) followChain(ctx context.Context, head storedHead, out *batcher) error {
	place := out.place(head.chain)
	if place == head.seq {
		delete(s.unproven, head.chain)
		return nil
	}
	if s.isLeftAlone(head) {
		return nil
	}
	if place > head.seq {
		if !s.follower.hasSigned(head.line) {
			s.noteUnproven(head, place)
			return nil
		}
		// To wait beyond the end would skip all that comes until the chain gets there.
		out.goBack(head.chain, head.seq)
	}
	for out.place(head.chain) < head.seq {
		lines, err := s.follower.provenAfter(ctx, head, out.place(head.chain), batchLines)
		if err != nil {
			return err
		}
		if len(lines) == 0 {
			s.noteUnproven(head, out.place(head.chain))
			return nil
		}
		for _, line := range lines {
			if err := out.add(line); err != nil {
				return err
			}
		}
	}
	delete(s.unproven, head.chain)
	return nil
}

func (s *Subscription) forgetRemoved(stored Progress) {
	for chain := range s.unproven {
		if _, ok := stored[chain]; !ok {
			delete(s.unproven, chain)
		}
	}
}

// isLeftAlone ends at once when the chain has a signed head again, or its key is learned.
func (s *Subscription) isLeftAlone(head storedHead) bool {
	end, noted := s.unproven[head.chain]
	return noted && time.Since(end.tried) < retryUnproven && !s.follower.hasSigned(head.line)
}

// noteUnproven says nothing the first time: after a rotation, a new key's first
// records can arrive a moment before the key does.
func (s *Subscription) noteUnproven(head storedHead, place uint64) {
	end, again := s.unproven[head.chain]
	if again && !end.reported {
		s.logger.Error("the end of a chain in the audit log is not signed by this service, and is not read",
			"chain", head.chain, "last_read", place, "end", head.seq, "advice", "run `kacls audit verify`")
	}
	s.unproven[head.chain] = unprovenEnd{tried: time.Now(), reported: again}
}
