package search

import (
	"context"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// Marking reads a log for people. It sets Unsigned in each record that comes
// after the last signature of its chain: no request was answered on such a
// record, and anyone who can write to the store can make one. It is for one
// reader at a time.
type Marking struct {
	Log auditlog.Archive
	// Genuine reports whether a signature is the service's. If nil, any will do.
	Genuine func(line []byte) bool

	ends map[audit.ChainID]*chainEnd
}

type chainEnd struct {
	seq uint64
	// unchecked is the line, until its signature has been tried.
	unchecked []byte
	// doubted is when a fresh look last left one of the chain's records unsigned.
	doubted time.Time
}

// Search is that of [auditlog.Archive].
func (m *Marking) Search(ctx context.Context, q auditlog.Query, visit func(*auditlog.Entry, []byte) error) error {
	return m.Log.Search(ctx, q, func(e *auditlog.Entry, line []byte) error {
		if err := m.mark(ctx, e); err != nil {
			return err
		}
		return visit(e, line)
	})
}

// Recent is that of [auditlog.Archive].
func (m *Marking) Recent(ctx context.Context, q auditlog.Query, before auditlog.Position, limit int) ([]auditlog.Entry, error) {
	entries, err := m.Log.Recent(ctx, q, before, limit)
	for i := 0; err == nil && i < len(entries); i++ {
		err = m.mark(ctx, &entries[i])
	}
	return entries, err
}

func (m *Marking) mark(ctx context.Context, e *auditlog.Entry) error {
	// A live chain grows while it is read, so look again, though not for each line of a long tail.
	if e.Unsigned = !m.covers(e); !e.Unsigned || time.Since(m.end(e.Chain).doubted) < time.Second {
		return nil
	}
	lines, err := m.Log.Heads(ctx)
	for _, line := range lines {
		if link, err := auditlog.LinkOf(line); err == nil && audit.Signed(line) && link.Seq > m.end(link.Chain).seq {
			m.ends[link.Chain].unchecked = line
		}
	}
	if e.Unsigned = !m.covers(e); e.Unsigned {
		m.end(e.Chain).doubted = time.Now()
	}
	return err
}

func (m *Marking) covers(e *auditlog.Entry) bool {
	end := m.end(e.Chain)
	if line := end.unchecked; line != nil && (m.Genuine == nil || m.Genuine(line)) {
		link, _ := auditlog.LinkOf(line)
		end.seq = link.Seq
	}
	end.unchecked = nil
	return e.Seq > 0 && e.Seq <= end.seq
}

func (m *Marking) end(chain audit.ChainID) *chainEnd {
	if m.ends[chain] == nil {
		if m.ends == nil {
			m.ends = map[audit.ChainID]*chainEnd{}
		}
		m.ends[chain] = &chainEnd{}
	}
	return m.ends[chain]
}
