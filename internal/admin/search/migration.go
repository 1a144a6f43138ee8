package search

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"kacls/internal/base/spill"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/state/auditlog"
)

// Migration is what the log shows of keys that move. It cannot know of the
// documents that Google has yet to send.
type Migration struct {
	Gaps
	// In is by rewrap, and Out by other key services' privilegedunwrap.
	In  Moves `json:"in"`
	Out Moves `json:"out"`
	// Unrecorded counts the refusals, since the first attempt, that a flood left
	// without a record of their own. Any of them may have stranded a document.
	Unrecorded uint64 `json:"unrecorded,omitzero"`
}

// Moves counts documents in one direction. Each is in one of the three counts.
type Moves struct {
	Moved      uint64 `json:"moved"`
	MovedLater uint64 `json:"failed_then_moved"`
	Stranded   uint64 `json:"stranded"`
	// Causes counts the stranded by their last refusal, and Documents lists them up
	// to the limit, the latest first.
	Causes    map[protocol.Code]uint64 `json:"causes"`
	Documents []Stranded               `json:"stranded_documents"`
	// Unattributed counts the calls that were refused before a migration's token
	// had named their document.
	Unattributed map[protocol.Code]uint64 `json:"unattributed"`
	Last         time.Time                `json:"last,omitzero"`
}

// Stranded is a document's last failure.
type Stranded struct {
	Resource  string        `json:"resource_name"`
	Time      time.Time     `json:"time"`
	RequestID string        `json:"request_id"`
	Peer      string        `json:"peer,omitzero"`
	Refusal   protocol.Code `json:"refusal"`
	Detail    string        `json:"detail"`
	// MovedBefore is set if an earlier call succeeded, perhaps for another of its keys.
	MovedBefore bool `json:"moved_before,omitzero"`
}

// MigrationStatus reads the period of q, in bounded memory.
func MigrationStatus(ctx context.Context, log *Marking, q auditlog.Query, limit int) (m Migration, err error) {
	if err := checkLimit(limit); err != nil {
		return m, err
	}
	in, out := newCourse(&m.In, limit), newCourse(&m.Out, limit)
	defer in.attempts.Close()
	defer out.attempts.Close()
	q.Operations = []protocol.Operation{protocol.Rewrap, protocol.PrivilegedUnwrap, protocol.AuditSuppressed}
	m.Gaps, err = facts(ctx, log, q, func(r *audit.Record) error {
		switch {
		case r.Operation == protocol.Rewrap:
			// Any user can call rewrap with a token of their own, and strands nothing by that.
			return in.note(r, r.Role == string(token.RoleMigrator))
		case r.Operation == protocol.PrivilegedUnwrap && r.Peer != "":
			return out.note(r, true)
		case r.Operation == protocol.AuditSuppressed && r.IdentityProvider == "" && (!m.In.Last.IsZero() || !m.Out.Last.IsZero()):
			m.Unrecorded += r.Count
		}
		return nil
	})
	if err == nil {
		err = cmp.Or(in.finish(ctx), out.finish(ctx))
	}
	return m, err
}

// course gathers the attempts in one direction.
type course struct {
	*Moves
	// attempts sorts by document and then by time, and says which were allowed.
	attempts spill.Table[bool]
	stranded ranking[Stranded]
}

func newCourse(m *Moves, limit int) *course {
	m.Causes, m.Unattributed = map[protocol.Code]uint64{}, map[protocol.Code]uint64{}
	return &course{Moves: m, stranded: ranking[Stranded]{limit: limit, compare: func(a, b Stranded) int {
		return cmp.Or(b.Time.Compare(a.Time), strings.Compare(a.Resource, b.Resource))
	}}}
}

func (c *course) note(r *audit.Record, migration bool) error {
	if r.Time.After(c.Last) {
		c.Last = r.Time.UTC()
	}
	if !migration || r.ResourceName == "" {
		c.Unattributed[r.Refusal]++
		return nil
	}
	return c.attempts.Add(spill.Key(r.ResourceName, spill.Time(r.Time), r.RequestID, r.Peer, string(r.Refusal), r.Detail), r.Outcome == audit.Allowed)
}

func (c *course) finish(ctx context.Context) error {
	var d document
	err := c.attempts.Each(ctx, func(key string, allowed bool) error {
		parts := spill.Parts(key)
		if parts[0] != d.name {
			c.count(d)
			d = document{name: parts[0]}
		}
		if allowed {
			d.move(parts[3])
			return nil
		}
		at, err := time.Parse(time.RFC3339, parts[1])
		d.fail(Stranded{d.name, at, parts[2], parts[3], protocol.Code(parts[4]), parts[5], d.moved})
		return err
	})
	c.count(d)
	c.Documents = c.stranded.first()
	return err
}

func (c *course) count(d document) {
	switch {
	case len(d.open) > 0:
		last := d.open[len(d.open)-1]
		c.Stranded++
		c.Causes[last.Refusal]++
		c.stranded.add(last)
	case d.failed:
		c.MovedLater++
	case d.moved:
		c.Moved++
	}
}

// document is one resource's attempts so far.
type document struct {
	name          string
	moved, failed bool
	// open holds the failures that no success has made good, the latest last.
	open []Stranded
}

func (d *document) fail(s Stranded) {
	d.open = slices.DeleteFunc(d.open, func(old Stranded) bool { return old.Peer == s.Peer && old.Refusal == s.Refusal })
	d.failed, d.open = true, append(d.open, s)
}

// move makes good the failures with that peer, and those that came before a peer was
// named. A rewrap of our own key, which has no peer, brings nothing from elsewhere.
func (d *document) move(peer string) {
	d.moved, d.open = true, slices.DeleteFunc(d.open, func(s Stranded) bool {
		if s.Refusal == protocol.PeerNotAllowed {
			return peer != ""
		}
		return s.Peer == peer || s.Peer == ""
	})
}

// Commonest orders refusals by their counts.
func Commonest(counts map[protocol.Code]uint64) []protocol.Code {
	return slices.SortedFunc(maps.Keys(counts), func(a, b protocol.Code) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) })
}
