package evidence

import (
	"context"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// disorder is how much newer than its chain's last record an earlier one may
// be: a record has the time at which its request began, and clocks step back.
const disorder = time.Hour

// Prune removes the segments whose records are all older than before, and
// returns their names. It calls record first, and stops if that fails.
func Prune(
	ctx context.Context, archive auditlog.Archive, keys auditlog.Keys, before time.Time,
	record func(*audit.Pruned, []string) error,
) ([]string, error) {
	before = before.Add(-disorder)
	segments, err := archive.Segments(ctx, before)
	if err != nil || len(segments) == 0 {
		return nil, err
	}
	gone, err := readRetention(ctx, archive, keys)
	if err != nil {
		return nil, err
	}
	expired := gone.expire(segments, before, keys)
	if len(expired) == 0 {
		return nil, nil
	}
	cuts, err := gone.cutsOfRemaining(ctx, archive)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, segment := range expired {
		names = append(names, segment.Name)
	}
	if err := record(&audit.Pruned{Before: gone.before, Cuts: cuts}, names); err != nil {
		return nil, err
	}
	for i, segment := range expired {
		if err := archive.Remove(ctx, segment); err != nil {
			return names[:i], err
		}
	}
	return names, nil
}

// expire returns the segments that may go, and extends r to account for them.
func (r *retention) expire(segments []auditlog.Segment, before time.Time, keys auditlog.Keys) []auditlog.Segment {
	var expired []auditlog.Segment
	// A chain loses its start alone, never a piece of its middle.
	kept := map[audit.ChainID]bool{}
	for _, segment := range segments {
		heads, old := r.endsBefore(segment, before, keys)
		if !old || holdsAny(segment, kept) {
			for chain := range segment.Last {
				kept[chain] = true
			}
			continue
		}
		for _, head := range heads {
			keepFurthest(r.cuts, head)
			// By what goes, not by the clock: one run on a clock that is years ahead
			// would otherwise excuse every removal for years.
			if end := head.Time.Add(disorder); end.After(r.before) {
				r.before = end.UTC()
			}
		}
		expired = append(expired, segment)
	}
	return expired
}

func holdsAny(segment auditlog.Segment, chains map[audit.ChainID]bool) bool {
	for chain := range segment.Last {
		if chains[chain] {
			return true
		}
	}
	return false
}

// endsBefore goes by signed times alone: otherwise an edited date would get a
// segment removed under our own signature.
func (r *retention) endsBefore(segment auditlog.Segment, before time.Time, keys auditlog.Keys) ([]audit.Head, bool) {
	var heads []audit.Head
	for chain, line := range segment.Last {
		if line == nil {
			continue
		}
		signers := keys.Current
		// A retired key may say anything, so a current one must date the chain's end.
		if end, ok := r.vouched[chain]; ok && end.Time.Before(before) {
			signers = keys.All()
		}
		head, err := audit.SignedHead(line, signers)
		if err != nil || head.Chain != chain || !head.Time.Before(before) {
			return nil, false
		}
		heads = append(heads, head)
	}
	return heads, true
}
