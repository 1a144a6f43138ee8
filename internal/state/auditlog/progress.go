package auditlog

import (
	"context"
	"time"

	"kacls/internal/core/audit"
)

// Progress is a reader's place: the last record that it has had of each chain.
type Progress map[audit.ChainID]uint64

// behind counts the records between p and heads.
func (p Progress) behind(heads []storedHead) uint64 {
	var records uint64
	for _, head := range heads {
		records += head.seq - min(p[head.chain], head.seq)
	}
	return records
}

// storedHead is where the store says that a chain ends. It may be forged.
type storedHead struct {
	chain audit.ChainID
	seq   uint64
	line  []byte
}

// readHeads returns one head for each chain, in the store's order. A folder gives
// several if someone has left a copy of a file in it.
func readHeads(ctx context.Context, log Archive) ([]storedHead, error) {
	lines, err := log.Heads(ctx)
	if err != nil {
		return nil, err
	}
	heads := make([]storedHead, 0, len(lines))
	index := make(map[audit.ChainID]int, len(lines))
	for _, line := range lines {
		link, err := LinkOf(line)
		if err != nil {
			continue
		}
		head := storedHead{chain: link.Chain, seq: link.Seq, line: line}
		i, seen := index[head.chain]
		if !seen {
			index[head.chain] = len(heads)
			heads = append(heads, head)
		} else if head.seq > heads[i].seq {
			heads[i] = head
		}
	}
	return heads, nil
}

// ProgressAt returns the place of a reader who has had the records from before a time,
// and no others. It reads a few lines of the chains that were written since.
func (f Follower) ProgressAt(ctx context.Context, at time.Time) (Progress, error) {
	// A record bears the time at which its request began, so a chain is only roughly in order.
	const disorder = 30 * time.Second
	heads, err := readHeads(ctx, f.Log)
	if err != nil {
		return nil, err
	}
	progress := Progress{}
	for _, head := range heads {
		progress[head.chain], err = f.lastBefore(ctx, head, at.Add(-disorder))
		if err != nil {
			return nil, err
		}
	}
	return progress, nil
}

// lastBefore finds a chain's last record from before a time, by halving. It believes
// only the times of proven lines.
func (f Follower) lastBefore(ctx context.Context, head storedHead, at time.Time) (uint64, error) {
	// Usually enough to reach a signature.
	const probeLines = 2 * audit.FullBatch
	if writtenBefore(head.line, at) && f.hasSigned(head.line) {
		return head.seq, nil
	}
	low, high := uint64(0), head.seq
	// The start comes first: that is the answer for a new chain, and for one of another service.
	for probe := low; low < high; probe = low + (high-low)/2 {
		lines, err := f.provenAfter(ctx, head, probe, probeLines)
		if err != nil {
			return 0, err
		}
		if len(lines) > 0 && writtenBefore(lines[0].text, at) {
			low = lines[0].Seq
		} else {
			high = probe
		}
	}
	return low, nil
}

func writtenBefore(line []byte, at time.Time) bool {
	written, ok := TimeOf(line)
	return ok && written.Before(at)
}
