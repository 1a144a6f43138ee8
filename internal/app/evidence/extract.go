package evidence

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"time"

	"kacls/internal/base/spill"
	"kacls/internal/core/audit"
	"kacls/internal/core/keyring"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// Extractor makes extracts of one service's log.
type Extractor struct {
	// Service is the service's URL.
	Service string
	Ring    func() *keyring.Ring
	// KnownHeads returns records that the log has held, and so must hold.
	KnownHeads func() []audit.Head
	Record     func(audit.Record) error
}

// Extract writes the records of a selection to out, oldest first, and then a signed
// statement that they are all. It writes nothing unless the whole of log verifies.
func (x Extractor) Extract(ctx context.Context, log auditlog.Source, saved Saved, of Selection, out io.Writer) (Statement, error) {
	s := Statement{Service: x.Service, Time: time.Now().UTC(), Selection: of}
	if s.Since, s.Until = s.Since.UTC(), s.Until.UTC(); s.Until.IsZero() || s.Until.After(s.Time) {
		s.Until = s.Time
	}
	switch {
	case len(of.Users)+len(of.Resources) == 0:
		return s, protocol.Mistake("give --user or --resource")
	case !s.Since.Before(s.Until):
		return s, protocol.Mistake("the period has not begun")
	}
	var found spill.Table[place]
	defer found.Close()
	// In the detail alone, so that this record is in no later extract.
	record := audit.Record{Operation: protocol.AuditExtract}
	record.Detail = fmt.Sprintf("%.2000s", fmt.Sprintf("of the users %q and the resources %q", of.Users, of.Resources))
	report, err := x.collect(ctx, log, saved, s.Query(), &found)
	if err != nil {
		record.Outcome = audit.Refused
		record.Detail = fmt.Sprintf("%.2000s", err)
		return s, errors.Join(err, x.Record(record))
	}
	s.Log = report.Coverage
	if err := x.Record(record); err != nil {
		return s, err
	}
	proven := map[audit.ChainID]uint64{}
	for _, head := range report.Heads {
		proven[head.Chain] = head.Seq
	}

	buffer, hash := bufio.NewWriter(out), sha256.New()
	err = found.Each(ctx, func(key string, at place) error {
		// What a crash left unsigned is no fault, and no fact either.
		if at.Seq > proven[at.Chain] {
			return nil
		}
		s.Records++
		_, err := fmt.Fprintln(io.MultiWriter(buffer, hash), spill.Parts(key)[1])
		return err
	})
	if err != nil {
		return s, err
	}
	s.Hash = audit.Hash(hash.Sum(nil))
	line, err := s.Sign(x.Ring().AuditSigner())
	if err != nil {
		return s, err
	}
	fmt.Fprintf(buffer, "%s\n", line)
	return s, buffer.Flush()
}

// collect verifies the log, and adds the records that q selects to found. It takes them
// from the very lines that are verified: a second reading might find others.
func (x Extractor) collect(ctx context.Context, log auditlog.Source, saved Saved, q auditlog.Query, found *spill.Table[place]) (Report, error) {
	saved.Heads = append(saved.Heads, x.KnownHeads()...)
	report, err := VerifyEach(ctx, log, x.Ring().AuditPublicKeys(), saved, func(e *auditlog.Entry, line []byte) error {
		if !q.Matches(&e.Record) {
			return nil
		}
		return found.Add(spill.Key(spill.Time(e.Time), string(line)), place{e.Chain, e.Seq})
	})
	switch {
	case err != nil:
		return report, err
	case len(report.Faults) > 0:
		return report, errors.New("the log does not verify, so no extract was made; `kacls audit verify` shows the faults")
	case report.Records == 0:
		return report, errors.New("the log has no record, so no extract was made: it is elsewhere, or was removed")
	}
	return report, nil
}

type place struct {
	Chain audit.ChainID
	Seq   uint64
}
