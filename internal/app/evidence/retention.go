package evidence

import (
	"context"
	"maps"
	"slices"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

const (
	// disorder is how much newer than its chain's last record an earlier one may
	// be: a record has the time at which its request began, and clocks step back.
	disorder = time.Hour
)

// Prune removes the segments whose records are all older than before, and
// returns their names. It calls record first, and stops if that fails.
func Prune(ctx context.Context, archive auditlog.Archive, keys auditlog.Keys, before time.Time, record func(*audit.Pruned, []string) error) ([]string, error) {
	before = before.Add(-disorder)
	segments, err := archive.Segments(ctx, before)
	if err != nil || len(segments) == 0 {
		return nil, err
	}
	past, err := statements(ctx, archive, keys)
	if err != nil {
		return nil, err
	}
	pruned, cuts := audit.Pruned{Before: past.before}, past.cuts
	var (
		expired []auditlog.Segment
		names   []string
		kept    = map[audit.ChainID]bool{}
	)
	for _, segment := range segments {
		heads, old := endsBefore(segment, before, keys, past.vouched, kept)
		if !old {
			// A chain loses its start alone, never a piece of its middle.
			for chain := range segment.Last {
				kept[chain] = true
			}
			continue
		}
		for _, head := range heads {
			if head.Seq > cuts[head.Chain].Seq {
				cuts[head.Chain] = head
			}
			// By what goes, not by the clock: one run on a clock that is years ahead
			// would otherwise excuse every removal for years.
			if end := head.Time.Add(disorder); end.After(pruned.Before) {
				pruned.Before = end.UTC()
			}
		}
		expired, names = append(expired, segment), append(names, segment.Name)
	}
	if len(expired) == 0 {
		return nil, nil
	}
	if pruned.Cuts, err = cutsOfRemaining(ctx, archive, cuts); err != nil {
		return nil, err
	}
	if err := record(&pruned, names); err != nil {
		return nil, err
	}
	for i, segment := range expired {
		if err := archive.Remove(ctx, segment); err != nil {
			return names[:i], err
		}
	}
	return names, nil
}

// endsBefore goes by signed times alone: otherwise an edited date would get a
// segment removed under our own signature.
func endsBefore(s auditlog.Segment, before time.Time, keys auditlog.Keys, vouched map[audit.ChainID]audit.Head, kept map[audit.ChainID]bool) ([]audit.Head, bool) {
	var heads []audit.Head
	for chain, line := range s.Last {
		signers := keys.Current
		// A retired key may say anything, so a current one must date the chain's end.
		if end, ok := vouched[chain]; ok && end.Time.Before(before) {
			signers = keys.All()
		}
		head, err := audit.SignedHead(line, signers)
		switch {
		case kept[chain]:
			return nil, false
		case line == nil:
		case err != nil, head.Chain != chain, !head.Time.Before(before):
			return nil, false
		default:
			heads = append(heads, head)
		}
	}
	return heads, true
}

func statements(ctx context.Context, archive auditlog.Archive, keys auditlog.Keys) (*retention, error) {
	all := newRetention()
	return all, archive.Search(ctx, auditlog.Query{Operations: []protocol.Operation{protocol.AuditPrune, protocol.KeysRotateAudit}}, func(e *auditlog.Entry, line []byte) error {
		all.add(e, line, keys)
		return nil
	})
}

// Restate returns all that the log's statements of retention say, for a new key to
// sign, or nil if there are none.
func Restate(ctx context.Context, archive auditlog.Archive, keys auditlog.Keys) (*audit.Pruned, error) {
	past, err := statements(ctx, archive, keys)
	if err != nil || past.before.IsZero() {
		return nil, err
	}
	cuts, err := cutsOfRemaining(ctx, archive, past.cuts)
	return &audit.Pruned{Before: past.before, Cuts: cuts}, err
}

// cutsOfRemaining leaves out the chains that are gone or are going whole, which
// keeps the statement small: Before accounts for those. No writer returns to
// one, since retention is longer than [audit.MaxSilence].
func cutsOfRemaining(ctx context.Context, archive auditlog.Archive, cuts map[audit.ChainID]audit.Head) ([]audit.Head, error) {
	var remaining []audit.Head
	for _, chain := range slices.Sorted(maps.Keys(cuts)) {
		next, err := archive.After(ctx, chain, cuts[chain].Seq, 1)
		if err != nil {
			return nil, err
		}
		if len(next) > 0 {
			remaining = append(remaining, cuts[chain])
		}
	}
	return remaining, nil
}

// retention is the sum of the signed statements in a log.
type retention struct {
	before time.Time
	cuts   map[audit.ChainID]audit.Head
	// vouched holds the ends of the chains that a retired key may have signed.
	vouched map[audit.ChainID]audit.Head
}

// covers reports whether the record may be gone.
func (r *retention) covers(h audit.Head) bool {
	return !r.before.IsZero() && h.Time.Before(r.before) || h.Seq <= r.cuts[h.Chain].Seq
}

func newRetention() *retention {
	return &retention{cuts: map[audit.ChainID]audit.Head{}, vouched: map[audit.ChainID]audit.Head{}}
}

// add reports whether a current key has signed the line, and if so takes in what it states.
func (r *retention) add(e *auditlog.Entry, line []byte, keys auditlog.Keys) bool {
	if _, err := audit.SignedHead(line, keys.Current); err != nil {
		return false
	}
	for _, head := range e.Vouches {
		if head.Seq > r.vouched[head.Chain].Seq {
			r.vouched[head.Chain] = head
		}
	}
	if e.Pruned == nil {
		return true
	}
	if e.Pruned.Before.After(r.before) {
		r.before = e.Pruned.Before
	}
	for _, cut := range e.Pruned.Cuts {
		if cut.Seq > r.cuts[cut.Chain].Seq {
			r.cuts[cut.Chain] = cut
		}
	}
	return true
}
