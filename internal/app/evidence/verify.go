// Package evidence proves what the audit log holds. It verifies the log, takes checkpoints
// and extracts of it, and prunes it in a way that verification can tell from tampering.
package evidence

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/limit"
	"kacls/internal/state/auditlog"
)

// signatureWindow is how many signatures are checked through their newest.
const signatureWindow = 512

// Verify checks every chain in source against keys, and that the log still
// holds each of the heads that were saved from it earlier.
func Verify(ctx context.Context, source auditlog.Source, keys auditlog.Keys, saved []audit.Head) (Report, error) {
	return VerifyEach(ctx, source, keys, Saved{Heads: saved}, func(*auditlog.Entry, []byte) error { return nil })
}

// VerifyEach is [Verify] that visits each record as it is checked. A record is proven
// only if the report has no fault, and has a head of its chain that is not before it.
func VerifyEach(ctx context.Context, source auditlog.Source, keys auditlog.Keys, saved Saved, visit func(e *auditlog.Entry, line []byte) error) (Report, error) {
	v := &verifier{visit: visit, signers: map[int]bool{}, keys: keys, chains: map[audit.ChainID]*chainState{}, expected: map[position][]audit.Head{}, vouched: map[position]audit.Hash{}, retention: newRetention()}
	// A chain's first record names heads that may be anywhere in the log, so
	// they are gathered before the pass that meets them.
	if err := source.Scan(ctx, v.gather); err != nil {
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
	v.report.PrunedBefore, v.report.Checkpoints = v.retention.before, len(saved.Times)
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

type chainState struct {
	last   audit.Head
	place  auditlog.Place
	proven audit.Head
	// unsigned counts the records since the last signature, the first of them
	// at unsignedFrom.
	unsigned     uint64
	unsignedFrom auditlog.Place
	torn         bool
	// unsignedIn holds their times.
	unsignedIn Period
	// signedAt is the time of the last signed record, and stray is set if an unsigned one is far from it.
	signedAt time.Time
	stray    bool
	// retired is the last record that a retired key has signed, and confirmed the
	// last that a current key vouches for.
	retired   signedHead
	confirmed audit.Head
}

type signedHead struct {
	audit.Signature
	head  audit.Head
	place auditlog.Place
}

func (v *verifier) expect(head audit.Head) {
	at := position{head.Chain, head.Seq}
	if head.Time = head.Time.UTC(); !slices.Contains(v.expected[at], head) {
		v.expected[at] = append(v.expected[at], head)
	}
}

func (v *verifier) gather(line auditlog.Line) error {
	if !hasMember(line.Text, "follows") && !hasMember(line.Text, "pruned") && !hasMember(line.Text, "vouches") {
		return nil
	}
	if e, err := auditlog.ParseEntry(line.Text); err == nil {
		proof := (e.Pruned != nil || len(v.keys.Retired) > 0) && v.retention.add(&e, bytes.TrimSuffix(line.Text, []byte("\r")), v.keys)
		for _, head := range slices.Concat(e.Follows, e.Vouches) {
			if v.expect(head); proof {
				v.vouched[position{head.Chain, head.Seq}] = head.Hash
			}
		}
	}
	return nil
}

func (v *verifier) check(line auditlog.Line) error {
	var converted bool
	if line.Text, converted = bytes.CutSuffix(line.Text, []byte("\r")); converted && v.converted != line.Place.File {
		v.converted = line.Place.File
		v.fault(Finding{Place: line.Place, Message: "the file's line ends were changed to CRLF; copy it as binary"})
	}
	e, err := auditlog.ParseEntry(line.Text)
	switch readable := err == nil; {
	case !readable && line.Torn:
		v.note(Finding{Place: line.Place, Message: "the last line was cut short, as by a crash"})
		if v.current != nil && v.current.place.File == line.Place.File {
			v.current.torn = true
		}
		return nil
	case !readable, e.Chain == "", e.Seq == 0:
		v.fault(Finding{Place: line.Place, Message: "the line is not an audit record"})
		return nil
	case e.Format > audit.Format:
		return fmt.Errorf("%v has format %d and this release reads %d; run a newer release", line.Place, e.Format, audit.Format)
	}
	v.report.Records++
	if err := v.visit(&e, line.Text); err != nil {
		return err
	}
	if line.FiledAs != nil && !line.FiledAs(&e) {
		v.fault(Finding{line.Place, e.Chain, e.Seq, "the record and the columns that find it differ: one of them was edited"})
	}
	head := audit.Head{Chain: e.Chain, Seq: e.Seq, Time: e.Time, Hash: sha256.Sum256(line.Text)}
	c := v.enter(e.Chain)
	if c.last.Seq == 0 && v.startedByRetention(&e) {
		c.last.Seq, c.last.Hash = e.Seq-1, e.Prev
	}
	v.checkLink(c, e.Link, line.Place)
	if want, ok := v.expected[position{e.Chain, e.Seq}]; ok {
		delete(v.expected, position{e.Chain, e.Seq})
		if slices.ContainsFunc(want, func(h audit.Head) bool { return h.Hash != head.Hash }) {
			v.fault(Finding{line.Place, e.Chain, e.Seq, "the record differs from the one that a checkpoint or a later chain vouches for"})
		}
	}

	if v.vouched[position{e.Chain, e.Seq}] == head.Hash {
		c.confirmed = head
	}
	c.last, c.place, c.torn = head, line.Place, line.Torn
	if c.unsignedIn.add(e.Time); !audit.Signed(line.Text) {
		if c.unsigned++; c.unsigned == 1 {
			c.unsignedFrom = line.Place
		}
		c.stray = c.stray || e.Time.Before(c.signedAt.Add(-disorder)) || e.Time.After(c.signedAt.Add(audit.MaxSilence+disorder))
		return nil
	}
	v.report.Period.add(c.unsignedIn.First, c.unsignedIn.Last)
	c.unsigned, c.unsignedIn, c.signedAt, c.stray = 0, Period{}, e.Time, false
	if v.pending = append(v.pending, signedHead{audit.SignatureOf(line.Text), head, line.Place}); len(v.pending) == signatureWindow {
		v.settle()
	}
	return nil
}

// startedByRetention reports whether retention accounts for all that comes
// before e in its chain. A removal may have been cut short, and left some of it.
func (v *verifier) startedByRetention(e *auditlog.Entry) bool {
	cut := v.retention.cuts[e.Chain]
	return e.Seq > 1 && (v.retention.covers(audit.Head{Chain: e.Chain, Seq: e.Seq, Time: e.Time}) || e.Seq == cut.Seq+1 && e.Prev == cut.Hash)
}

func (v *verifier) enter(id audit.ChainID) *chainState {
	c := v.chains[id]
	if c == nil {
		c = &chainState{}
		v.chains[id] = c
	}
	if c != v.current {
		v.settle()
		v.current = c
	}
	return c
}

func (v *verifier) checkLink(c *chainState, link audit.Link, place auditlog.Place) {
	if link.Seq == c.last.Seq+1 && link.Prev == c.last.Hash {
		return
	}
	// Signatures after the break say nothing of the lines before it.
	v.settle()
	found := Finding{Place: place, Chain: link.Chain, Seq: link.Seq}
	switch {
	case link.Seq > c.last.Seq+1:
		found.Message = span(c.last.Seq+1, link.Seq-1) + " should come before this one: removed or moved"
	case link.Seq <= c.last.Seq:
		found.Message = fmt.Sprintf("the record comes after record %d: moved, repeated or forged", c.last.Seq)
	case link.Seq == 1:
		found.Message = "the first record of the chain was edited"
	default:
		found = Finding{c.place, link.Chain, c.last.Seq, fmt.Sprintf("the next record (%v) holds another hash of this one: one of them was edited", place)}
	}
	v.fault(found)
}

// settle checks the pending signatures. The lines are linked, so a good
// signature on the newest proves them all; the others are tried only to say
// where a forgery begins.
func (v *verifier) settle() {
	good := len(v.pending)
	for good > 0 && !v.pending[good-1].ValidUnder(v.keys.All()) {
		good--
	}
	if good > 0 {
		newest := v.pending[good-1]
		v.signers[slices.IndexFunc(v.keys.All(), func(key ed25519.PublicKey) bool { return newest.ValidUnder([]ed25519.PublicKey{key}) })] = true
		if v.current.proven = newest.head; newest.ValidUnder(v.keys.Retired) {
			v.current.retired = newest
		}
	}
	if good < len(v.pending) {
		bad := v.pending[good]
		v.fault(Finding{bad.place, bad.head.Chain, bad.head.Seq, "the signature does not verify: the record was edited or forged, or signed by another key"})
	}
	v.pending = v.pending[:0]
}

func (v *verifier) finish() {
	v.settle()
	for _, id := range slices.Sorted(maps.Keys(v.chains)) {
		c := v.chains[id]
		if late := c.retired; late.head.Seq > c.confirmed.Seq {
			c.proven = c.confirmed
			v.fault(Finding{late.place, id, c.confirmed.Seq + 1, "a retired key has signed " + span(c.confirmed.Seq+1, late.head.Seq) +
				", and no current key vouches for that: forged, or this log is a copy or a restore from before `kacls keys rotate-audit`"})
		}
		if c.proven.Seq > 0 {
			v.report.Heads = append(v.report.Heads, c.proven)
		}
		if c.unsigned == 0 {
			continue
		}
		v.report.Records -= c.unsigned
		first := c.last.Seq - c.unsigned + 1
		found := Finding{c.unsignedFrom, id, first, "no signature covers " + span(first, c.last.Seq)}
		// A crash cuts one batch short. That is in one file, has no more than the requests
		// in progress, and is near in time to a signed record before it.
		if c.torn && c.unsigned <= limit.MaxWorking+audit.FullBatch && !c.stray && c.unsignedFrom.File == c.place.File {
			found.Message += ": the write was cut short, so no such request was answered, and the text proves nothing"
			v.note(found)
		} else {
			found.Message += ": forged, or the end of the chain was removed"
			v.fault(found)
		}
	}
	v.reportMissing()
}

// reportMissing names, for each chain, the last record that was vouched for and
// has not turned up.
func (v *verifier) reportMissing() {
	missing := map[audit.ChainID]audit.Head{}
	for _, claims := range v.expected {
		for _, head := range claims {
			if !v.retention.covers(head) && head.Seq > missing[head.Chain].Seq {
				missing[head.Chain] = head
			}
		}
	}
	for _, head := range slices.SortedFunc(maps.Values(missing), func(a, b audit.Head) int { return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.Chain, b.Chain)) }) {
		found := Finding{Chain: head.Chain, Seq: head.Seq, Message: "the whole chain is missing"}
		if c := v.chains[head.Chain]; c != nil {
			found.Place, found.Message = c.place, fmt.Sprintf("record %d is missing, and the chain ends at %d", head.Seq, c.last.Seq)
		}
		found.Message += ", though a checkpoint or a later chain vouches for it"
		v.fault(found)
	}
}

func (v *verifier) fault(f Finding) { v.report.Faults = addFinding(v.report.Faults, f) }
func (v *verifier) note(f Finding)  { v.report.Notes = addFinding(v.report.Notes, f) }

// hasMember is a cheap test before parsing. It is true for a recorded claim of
// that name as well.
func hasMember(line []byte, name string) bool {
	return bytes.Contains(line, []byte(`,"`+name+`":`))
}
