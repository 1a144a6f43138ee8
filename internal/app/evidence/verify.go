// Package evidence proves what the audit log holds. It verifies the log, takes checkpoints
// and extracts of it, and prunes it in a way that verification can tell from tampering.
package evidence

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// Verify checks every chain in source against keys, and that the log still
// holds each of the heads that were saved from it earlier.
func Verify(ctx context.Context, source auditlog.Source, keys auditlog.Keys, saved []audit.Head) (Report, error) {
	return VerifyEach(ctx, source, keys, Saved{Heads: saved}, func(*auditlog.Entry, []byte) error { return nil })
}

// VerifyEach is [Verify] that visits each record as it is checked. A record is proven
// only if the report has no fault, and has a head of its chain that is not before it.
func VerifyEach(
	ctx context.Context, source auditlog.Source, keys auditlog.Keys, saved Saved,
	visit func(e *auditlog.Entry, line []byte) error,
) (Report, error) {
	v := &verifier{
		visit:     visit,
		signers:   map[int]bool{},
		keys:      keys,
		chains:    map[audit.ChainID]*chainState{},
		expected:  map[position][]audit.Head{},
		vouched:   map[position]audit.Hash{},
		retention: newRetention(),
	}
	// A chain's first record names heads that may be anywhere in the log, so
	// they are gathered before the pass that meets them.
	if err := source.Scan(ctx, v.gatherClaims); err != nil {
		return Report{}, err
	}
	for _, head := range saved.Heads {
		v.expect(head)
	}
	if err := source.Scan(ctx, v.check); err != nil {
		return Report{}, err
	}
	v.finish()
	for i, key := range strings.Fields(keys.String()) {
		if v.signers[i] {
			v.report.Keys = append(v.report.Keys, key)
		}
	}
	v.report.PrunedBefore = v.retention.before
	v.report.Checkpoints = len(saved.Times)
	v.report.Checkpointed.add(saved.Times...)
	return v.report, nil
}

type position struct {
	chain audit.ChainID
	seq   uint64
}

type verifier struct {
	visit func(*auditlog.Entry, []byte) error
	// signers holds the places, among all keys, of those that have signed.
	signers map[int]bool
	keys    auditlog.Keys
	chains  map[audit.ChainID]*chainState
	// expected keeps every claim about a record. Not all are signed, so a forged
	// one must be able to add a fault and never to displace a true one.
	expected map[position][]audit.Head
	// vouched holds the claims that a current key has signed.
	vouched map[position]audit.Hash
	// converted is the last file that was found to have other line ends.
	converted string
	// current is the chain of the line before.
	current *chainState
	// pending holds the signatures of current that are not yet checked.
	pending   []signedHead
	retention *retention
	report    Report
}

func (v *verifier) check(line auditlog.Line) error {
	line.Text = v.withoutCR(line)
	e, err := auditlog.ParseEntry(line.Text)
	readable := err == nil
	switch {
	case !readable && line.Torn:
		v.noteTorn(line.Place)
		return nil
	case !readable, e.Chain == "", e.Seq == 0:
		v.fault(Finding{Place: line.Place, Message: "the line is not an audit record"})
		return nil
	case e.Format > audit.Format:
		return fmt.Errorf("%v has format %d and this release reads %d; run a newer release",
			line.Place, e.Format, audit.Format)
	}
	v.report.Records++
	if err := v.visit(&e, line.Text); err != nil {
		return err
	}
	head := audit.Head{Chain: e.Chain, Seq: e.Seq, Time: e.Time, Hash: sha256.Sum256(line.Text)}
	if line.FiledAs != nil && !line.FiledAs(&e) {
		v.faultAt(line.Place, head, "the record and the columns that find it differ: one of them was edited")
	}
	c := v.enter(e.Chain)
	if c.last.Seq == 0 && v.retention.explainsStart(&e) {
		c.last.Seq = e.Seq - 1
		c.last.Hash = e.Prev
	}
	v.checkLink(c, e.Link, line.Place)
	v.checkClaims(c, head, line.Place)
	v.advance(c, head, line)
	return nil
}

// withoutCR reports changed line ends once for a file, and lets its records be checked all the same.
func (v *verifier) withoutCR(line auditlog.Line) []byte {
	text, converted := bytes.CutSuffix(line.Text, []byte("\r"))
	if converted && v.converted != line.Place.File {
		v.converted = line.Place.File
		v.fault(Finding{Place: line.Place, Message: "the file's line ends were changed to CRLF; copy it as binary"})
	}
	return text
}

func (v *verifier) noteTorn(place auditlog.Place) {
	v.note(Finding{Place: place, Message: "the last line was cut short, as by a crash"})
	if v.current != nil && v.current.place.File == place.File {
		v.current.torn = true
	}
}

func (v *verifier) finish() {
	v.checkSignatures()
	for _, id := range slices.Sorted(maps.Keys(v.chains)) {
		c := v.chains[id]
		v.checkRetired(c)
		if c.proven.Seq > 0 {
			v.report.Heads = append(v.report.Heads, c.proven)
		}
		v.checkUnsignedEnd(c)
	}
	v.reportMissing()
}

func (v *verifier) faultAt(place auditlog.Place, record audit.Head, message string) {
	v.fault(Finding{Place: place, Chain: record.Chain, Seq: record.Seq, Message: message})
}

func (v *verifier) fault(f Finding) { v.report.Faults = addFinding(v.report.Faults, f) }
func (v *verifier) note(f Finding)  { v.report.Notes = addFinding(v.report.Notes, f) }
