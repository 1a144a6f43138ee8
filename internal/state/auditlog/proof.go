package auditlog

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"slices"

	"kacls/internal/core/audit"
)

// longestRead holds a signature wherever it begins in a chain that is whole.
const longestRead = audit.MaxBatch

// linkedLine is a stored line, and the place in a chain that it claims.
type linkedLine struct {
	audit.Link
	text []byte
}

// provenAfter returns the next consecutive lines of a chain that are proven, up to its
// head. They begin later than place+1 if records are missing or damaged. There are none
// only if the head is not signed by one of our keys. It reads limit lines, or more if
// it must to find a signature.
func (f Follower) provenAfter(ctx context.Context, head storedHead, place uint64, limit int) ([]linkedLine, error) {
	for from := place; from < head.seq; {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		stored, err := f.Log.After(ctx, head.chain, from, limit)
		if err != nil {
			return nil, err
		}
		proven := f.prove(candidates(stored, head, place))
		moreStored := len(stored) == limit
		switch {
		case len(proven) > 0 && proven[0].Seq == place+1:
			return consecutive(proven), nil
		case moreStored && limit < longestRead:
			// What looks like a gap may be lines whose signature is further on.
			limit = min(4*limit, longestRead)
		case len(proven) > 0:
			return consecutive(proven), nil
		case moreStored && f.hasSigned(head.line):
			// By count, since what these lines say of their places is not to be believed.
			from += longestRead
		default:
			from = head.seq
		}
	}
	// Nothing on the way to the head can be proven, but it may prove itself.
	return f.prove(candidates([][]byte{head.line}, head, place)), nil
}

// candidates returns, in order, the lines that claim to lie between place and head.
// What comes after the head may not be durable yet.
func candidates(stored [][]byte, head storedHead, place uint64) []linkedLine {
	lines := make([]linkedLine, 0, len(stored))
	for _, text := range stored {
		// A copy made on Windows changes the line ends, and no record.
		text = bytes.TrimSuffix(text, []byte("\r"))
		link, err := LinkOf(text)
		if err == nil && link.Chain == head.chain && link.Seq > place && link.Seq <= head.seq {
			lines = append(lines, linkedLine{Link: link, text: text})
		}
	}
	slices.SortStableFunc(lines, func(a, b linkedLine) int { return cmp.Compare(a.Seq, b.Seq) })
	return lines
}

// prove keeps the lines that one of our keys has signed, and those whose hash is in the
// next line that it keeps. It goes backwards, so a whole chain costs one signature check.
func (f Follower) prove(lines []linkedLine) []linkedLine {
	proven := make([]linkedLine, 0, len(lines))
	// Until a line is proven this is zero, and no line has that seq or that hash.
	var next audit.Link
	for _, line := range slices.Backward(lines) {
		if line.Seq == next.Seq {
			continue
		}
		if sha256.Sum256(line.text) == next.Prev || f.hasSigned(line.text) {
			proven = append(proven, line)
			next = line.Link
		}
	}
	slices.Reverse(proven)
	return proven
}

// consecutive cuts lines at their first gap. The store may have what is missing further
// on, if a later record was planted among earlier ones.
func consecutive(lines []linkedLine) []linkedLine {
	for i := 1; i < len(lines); i++ {
		if lines[i].Seq != lines[i-1].Seq+1 {
			return lines[:i]
		}
	}
	return lines
}

func (f Follower) hasSigned(line []byte) bool {
	return audit.Signed(line) && audit.SignatureOf(line).ValidUnder(f.Keys().All())
}
