package auditlog

import (
	"iter"
	"log/slog"
	"maps"

	"kacls/internal/core/audit"
)

// A batch ends at either limit, so that a slow receiver finishes it in time.
const (
	batchLines = 1000
	batchBytes = 1 << 20
)

// Batch is some proven lines, those of each chain in order. It has none if a place
// has only gone back.
type Batch struct {
	Lines [][]byte
	// Progress is the place after them. It leaves out chains that are no longer stored.
	Progress Progress
	// Missed counts the records that were passed over on the way.
	Missed uint64
}

// Records yields the batch's records that q selects.
func (b Batch) Records(q Query) iter.Seq[*audit.Record] {
	return func(yield func(*audit.Record) bool) {
		prefilter := q.Prefilter()
		for _, line := range b.Lines {
			if !prefilter.MayMatch(line) {
				continue
			}
			entry, err := ParseEntry(line)
			if err != nil || !q.Matches(&entry.Record) {
				continue
			}
			if !yield(&entry.Record) {
				return
			}
		}
	}
}

// batcher gathers the lines of any chains into batches, and hands each to a subscriber.
type batcher struct {
	take   func(Batch) error
	logger *slog.Logger
	// taken is the place after the last batch that the subscriber took.
	taken Progress

	next Batch
	size int
	// jumps are logged once next is taken, and not at each failed attempt.
	jumps []jump
}

// jump is a move of a place other than to the next record.
type jump struct {
	chain    audit.ChainID
	from, to uint64
}

func newBatcher(from Progress, heads []storedHead, take func(Batch) error, logger *slog.Logger) *batcher {
	start := make(Progress, len(heads))
	for _, head := range heads {
		start[head.chain] = from[head.chain]
	}
	return &batcher{take: take, logger: logger, taken: start, next: Batch{Progress: maps.Clone(start)}}
}

func (b *batcher) place(chain audit.ChainID) uint64 { return b.next.Progress[chain] }

func (b *batcher) add(line linkedLine) error {
	place := b.place(line.Chain)
	if line.Seq > place+1 {
		b.next.Missed += line.Seq - place - 1
		b.jumps = append(b.jumps, jump{chain: line.Chain, from: place, to: line.Seq})
	}
	b.next.Lines = append(b.next.Lines, line.text)
	b.next.Progress[line.Chain] = line.Seq
	b.size += len(line.text)
	if len(b.next.Lines) < batchLines && b.size < batchBytes {
		return nil
	}
	return b.flush()
}

func (b *batcher) goBack(chain audit.ChainID, seq uint64) {
	b.jumps = append(b.jumps, jump{chain: chain, from: b.place(chain), to: seq})
	b.next.Progress[chain] = seq
}

// flush offers a batch once. If the subscriber fails, nothing is left to flush.
func (b *batcher) flush() error {
	batch, jumps := b.next, b.jumps
	if len(batch.Lines) == 0 && len(jumps) == 0 {
		return nil
	}
	b.next = Batch{Progress: maps.Clone(batch.Progress)}
	b.size = 0
	b.jumps = nil
	if err := b.take(batch); err != nil {
		return err
	}
	b.taken = batch.Progress
	for _, j := range jumps {
		j.log(b.logger)
	}
	return nil
}

func (j jump) log(logger *slog.Logger) {
	if j.to > j.from {
		logger.Error("audit records were passed over: they are missing or damaged, or retention came first",
			"chain", j.chain, "first", j.from+1, "last", j.to-1, "advice", "run `kacls audit verify`")
		return
	}
	logger.Error("a chain of the audit log ends before the last record that was read; reading goes on from its end",
		"chain", j.chain, "last_read", j.from, "end", j.to,
		"advice", "run `kacls audit verify`; if the store was not rolled back, this reader may lack earlier records")
}
