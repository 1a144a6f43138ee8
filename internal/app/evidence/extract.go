package evidence

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"time"

	"kacls/internal/base/mistake"
	"kacls/internal/base/spill"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/keyring"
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
func (x Extractor) Extract(
	ctx context.Context, log auditlog.Source, saved Saved, of Selection, out io.Writer,
) (Statement, error) {
	s, err := x.newStatement(of)
	if err != nil {
		return s, err
	}
	var found spill.Table[place]
	defer found.Close()
	report, err := x.collect(ctx, log, saved, s.Query(), &found)
	if err != nil {
		refusal := audit.Record{Operation: protocol.AuditExtract, Outcome: audit.Refused, Detail: clip(err.Error())}
		return s, errors.Join(err, x.Record(refusal))
	}
	s.Log = report.Coverage
	// In the detail alone, so that this record is in no later extract.
	detail := fmt.Sprintf("of the users %q and the resources %q", of.Users, of.Resources)
	if err := x.Record(audit.Record{Operation: protocol.AuditExtract, Detail: clip(detail)}); err != nil {
		return s, err
	}

	buffer := bufio.NewWriter(out)
	hash := sha256.New()
	s.Records, err = writeProven(ctx, &found, report.Heads, io.MultiWriter(buffer, hash))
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

// clip keeps a record's line short enough for every reader of the log.
func clip(detail string) string { return fmt.Sprintf("%.2000s", detail) }

// newStatement ends the period now at the latest.
func (x Extractor) newStatement(of Selection) (Statement, error) {
	s := Statement{Service: x.Service, Time: time.Now().UTC(), Selection: of}
	s.Since = s.Since.UTC()
	s.Until = s.Until.UTC()
	if s.Until.IsZero() || s.Until.After(s.Time) {
		s.Until = s.Time
	}
	if len(of.Users)+len(of.Resources) == 0 {
		return s, mistake.New("give --user or --resource")
	}
	if !s.Since.Before(s.Until) {
		return s, mistake.New("the period has not begun")
	}
	return s, nil
}

// collect verifies the log, and adds the records that q selects to found. It takes them
// from the very lines that are verified: a second reading might find others.
func (x Extractor) collect(
	ctx context.Context, log auditlog.Source, saved Saved, q auditlog.Query, found *spill.Table[place],
) (Report, error) {
	saved.Heads = append(saved.Heads, x.KnownHeads()...)
	keys := x.Ring().AuditPublicKeys()
	report, err := VerifyEach(ctx, log, keys, saved, func(e *auditlog.Entry, line []byte) error {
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

// writeProven writes the lines that come no later than heads, and counts them.
func writeProven(ctx context.Context, found *spill.Table[place], heads []audit.Head, out io.Writer) (uint64, error) {
	proven := map[audit.ChainID]uint64{}
	for _, head := range heads {
		proven[head.Chain] = head.Seq
	}
	var written uint64
	err := found.Each(ctx, func(key string, at place) error {
		// What a crash left unsigned is no fault, and no fact either.
		if at.Seq > proven[at.Chain] {
			return nil
		}
		written++
		_, err := fmt.Fprintln(out, spill.Parts(key)[1])
		return err
	})
	return written, err
}

type place struct {
	Chain audit.ChainID
	Seq   uint64
}
