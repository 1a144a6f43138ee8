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

// retention is the sum of the signed statements in a log.
type retention struct {
	before time.Time
	cuts   map[audit.ChainID]audit.Head
	// vouched holds the ends of the chains that a retired key may have signed.
	vouched map[audit.ChainID]audit.Head
}

// covers reports whether the record may be gone.
func (r *retention) covers(h audit.Head) bool {
	expired := !r.before.IsZero() && h.Time.Before(r.before)
	return expired || h.Seq <= r.cuts[h.Chain].Seq
}

// explainsStart reports whether retention accounts for all that comes
// before e in its chain. A removal may have been cut short, and left some of it.
func (r *retention) explainsStart(e *auditlog.Entry) bool {
	if e.Seq <= 1 {
		return false
	}
	cut := r.cuts[e.Chain]
	followsCut := e.Seq == cut.Seq+1 && e.Prev == cut.Hash
	return followsCut || r.covers(audit.Head{Chain: e.Chain, Seq: e.Seq, Time: e.Time})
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
		keepFurthest(r.vouched, head)
	}
	if e.Pruned == nil {
		return true
	}
	if e.Pruned.Before.After(r.before) {
		r.before = e.Pruned.Before
	}
	for _, cut := range e.Pruned.Cuts {
		keepFurthest(r.cuts, cut)
	}
	return true
}

func keepFurthest(heads map[audit.ChainID]audit.Head, head audit.Head) {
	if head.Seq > heads[head.Chain].Seq {
		heads[head.Chain] = head
	}
}

// readRetention sums the log's statements.
func readRetention(ctx context.Context, archive auditlog.Archive, keys auditlog.Keys) (*retention, error) {
	all := newRetention()
	q := auditlog.Query{Operations: []protocol.Operation{protocol.AuditPrune, protocol.KeysRotateAudit}}
	err := archive.Search(ctx, q, func(e *auditlog.Entry, line []byte) error {
		all.add(e, line, keys)
		return nil
	})
	return all, err
}

// Restate returns all that the log's statements of retention say, for a new key to
// sign, or nil if there are none.
func Restate(ctx context.Context, archive auditlog.Archive, keys auditlog.Keys) (*audit.Pruned, error) {
	past, err := readRetention(ctx, archive, keys)
	if err != nil || past.before.IsZero() {
		return nil, err
	}
	cuts, err := past.cutsOfRemaining(ctx, archive)
	return &audit.Pruned{Before: past.before, Cuts: cuts}, err
}

// cutsOfRemaining leaves out the chains that are gone or are going whole, which
// keeps the statement small: Before accounts for those. No writer returns to
// one, since retention is longer than [audit.MaxSilence].
func (r *retention) cutsOfRemaining(ctx context.Context, archive auditlog.Archive) ([]audit.Head, error) {
	var remaining []audit.Head
	for _, chain := range slices.Sorted(maps.Keys(r.cuts)) {
		next, err := archive.After(ctx, chain, r.cuts[chain].Seq, 1)
		if err != nil {
			return nil, err
		}
		if len(next) > 0 {
			remaining = append(remaining, r.cuts[chain])
		}
	}
	return remaining, nil
}
