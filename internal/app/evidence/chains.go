package evidence

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/limit"
	"kacls/internal/state/auditlog"
)

// signatureWindow is how many signatures are checked through their newest.
const signatureWindow = 512

// chainState is what verification has seen of one chain.
type chainState struct {
	// last is its latest record, which is at place. It is torn if a cut write may have ended there.
	last  audit.Head
	place auditlog.Place
	torn  bool
	// proven is the last record that a good signature covers.
	proven audit.Head
	// signedAt is the time of the last signed record, and unsigned is what has come since.
	signedAt time.Time
	unsigned unsignedRun
	// retired is the last record that a retired key has signed, and confirmed the
	// last that a current key vouches for.
	retired   signedHead
	confirmed audit.Head
}

// unsignedRun is consecutive records without a signature.
type unsignedRun struct {
	count uint64
	from  auditlog.Place
	times Period
	// stray is set if one of them is far in time from the signed record before.
	stray bool
}

type signedHead struct {
	audit.Signature
	head  audit.Head
	place auditlog.Place
}

func (v *verifier) enter(id audit.ChainID) *chainState {
	c := v.chains[id]
	if c == nil {
		c = &chainState{}
		v.chains[id] = c
	}
	if c != v.current {
		v.checkSignatures()
		v.current = c
	}
	return c
}

func (v *verifier) checkLink(c *chainState, link audit.Link, place auditlog.Place) {
	if link.Seq == c.last.Seq+1 && link.Prev == c.last.Hash {
		return
	}
	// Signatures after the break say nothing of the lines before it.
	v.checkSignatures()
	found := Finding{Place: place, Chain: link.Chain, Seq: link.Seq}
	switch {
	case link.Seq > c.last.Seq+1:
		found.Message = span(c.last.Seq+1, link.Seq-1) + " should come before this one: removed or moved"
	case link.Seq <= c.last.Seq:
		found.Message = fmt.Sprintf("the record comes after record %d: moved, repeated or forged", c.last.Seq)
	case link.Seq == 1:
		found.Message = "the first record of the chain was edited"
	default:
		found.Place = c.place
		found.Seq = c.last.Seq
		found.Message = fmt.Sprintf("the next record (%v) holds another hash of this one: one of them was edited", place)
	}
	v.fault(found)
}

// advance makes a line its chain's last.
func (v *verifier) advance(c *chainState, head audit.Head, line auditlog.Line) {
	c.last = head
	c.place = line.Place
	c.torn = line.Torn
	c.unsigned.times.add(head.Time)
	if !audit.Signed(line.Text) {
		c.countUnsigned()
		return
	}
	v.report.Period.add(c.unsigned.times.First, c.unsigned.times.Last)
	c.unsigned = unsignedRun{}
	c.signedAt = head.Time
	v.pending = append(v.pending, signedHead{audit.SignatureOf(line.Text), head, line.Place})
	if len(v.pending) == signatureWindow {
		v.checkSignatures()
	}
}

func (c *chainState) countUnsigned() {
	if c.unsigned.count == 0 {
		c.unsigned.from = c.place
	}
	c.unsigned.count++
	tooEarly := c.last.Time.Before(c.signedAt.Add(-disorder))
	tooLate := c.last.Time.After(c.signedAt.Add(audit.MaxSilence + disorder))
	if tooEarly || tooLate {
		c.unsigned.stray = true
	}
}

// checkSignatures checks those that are pending. The lines are linked, so a good
// signature on the newest proves them all; the others are tried only to say
// where a forgery begins.
func (v *verifier) checkSignatures() {
	good := len(v.pending)
	for good > 0 && !v.pending[good-1].ValidUnder(v.keys.All()) {
		good--
	}
	if good > 0 {
		v.accept(v.pending[good-1])
	}
	if good < len(v.pending) {
		bad := v.pending[good]
		v.faultAt(bad.place, bad.head,
			"the signature does not verify: the record was edited or forged, or signed by another key")
	}
	v.pending = v.pending[:0]
}

// accept takes a good signature in the current chain.
func (v *verifier) accept(signed signedHead) {
	signer := slices.IndexFunc(v.keys.All(), func(key ed25519.PublicKey) bool {
		return signed.ValidUnder([]ed25519.PublicKey{key})
	})
	v.signers[signer] = true
	v.current.proven = signed.head
	if signed.ValidUnder(v.keys.Retired) {
		v.current.retired = signed
	}
}

// checkRetired lets a retired key's signature count only as far as a current key vouches for it.
func (v *verifier) checkRetired(c *chainState) {
	if c.retired.head.Seq <= c.confirmed.Seq {
		return
	}
	c.proven = c.confirmed
	first := c.confirmed.Seq + 1
	message := "a retired key has signed " + span(first, c.retired.head.Seq) + ", and no current key vouches for that: " +
		"forged, or this log is a copy or a restore from before `kacls keys rotate-audit`"
	v.fault(Finding{Place: c.retired.place, Chain: c.last.Chain, Seq: first, Message: message})
}

func (v *verifier) checkUnsignedEnd(c *chainState) {
	if c.unsigned.count == 0 {
		return
	}
	v.report.Records -= c.unsigned.count
	first := c.last.Seq - c.unsigned.count + 1
	found := Finding{Place: c.unsigned.from, Chain: c.last.Chain, Seq: first}
	found.Message = "no signature covers " + span(first, c.last.Seq)
	if c.endsAsByACrash() {
		found.Message += ": the write was cut short, so no such request was answered, and the text proves nothing"
		v.note(found)
	} else {
		found.Message += ": forged, or the end of the chain was removed"
		v.fault(found)
	}
}

// endsAsByACrash reports whether the unsigned end could be one batch that was cut short. That is in
// one file, has no more than the requests in progress, and is near in time to a signed record before it.
func (c *chainState) endsAsByACrash() bool {
	inOneFile := c.unsigned.from.File == c.place.File
	fitsOneBatch := c.unsigned.count <= limit.MaxWorking+audit.FullBatch
	return c.torn && inOneFile && fitsOneBatch && !c.unsigned.stray
}
