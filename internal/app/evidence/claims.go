package evidence

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// gatherClaims is the first pass. It notes what a line says of other records: that they
// exist, or that retention has removed them.
func (v *verifier) gatherClaims(line auditlog.Line) error {
	if !hasMember(line.Text, "follows") && !hasMember(line.Text, "pruned") && !hasMember(line.Text, "vouches") {
		return nil
	}
	e, err := auditlog.ParseEntry(line.Text)
	if err != nil {
		return nil //nolint:nilerr // The second pass reports it.
	}
	// Without a retired key nothing needs vouching for, which spares a signature check for each chain.
	signed := false
	if e.Pruned != nil || len(v.keys.Retired) > 0 {
		signed = v.retention.add(&e, bytes.TrimSuffix(line.Text, []byte("\r")), v.keys)
	}
	for _, head := range slices.Concat(e.Follows, e.Vouches) {
		v.expect(head)
		if signed {
			v.vouched[position{head.Chain, head.Seq}] = head.Hash
		}
	}
	return nil
}

// hasMember is a cheap test before parsing. It is true for a recorded claim of
// that name as well.
func hasMember(line []byte, name string) bool {
	return bytes.Contains(line, []byte(`,"`+name+`":`))
}

func (v *verifier) expect(head audit.Head) {
	head.Time = head.Time.UTC()
	at := position{head.Chain, head.Seq}
	if !slices.Contains(v.expected[at], head) {
		v.expected[at] = append(v.expected[at], head)
	}
}

// checkClaims holds a record against what others have said of it.
func (v *verifier) checkClaims(c *chainState, head audit.Head, place auditlog.Place) {
	at := position{head.Chain, head.Seq}
	differs := func(claim audit.Head) bool { return claim.Hash != head.Hash }
	if slices.ContainsFunc(v.expected[at], differs) {
		v.faultAt(place, head, "the record differs from the one that a checkpoint or a later chain vouches for")
	}
	delete(v.expected, at)
	if v.vouched[at] == head.Hash {
		c.confirmed = head
	}
}

// reportMissing names, for each chain, the last record that was vouched for and
// has not turned up.
func (v *verifier) reportMissing() {
	missing := map[audit.ChainID]audit.Head{}
	for _, claims := range v.expected {
		for _, head := range claims {
			if !v.retention.covers(head) {
				keepFurthest(missing, head)
			}
		}
	}
	oldestFirst := func(a, b audit.Head) int { return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.Chain, b.Chain)) }
	for _, head := range slices.SortedFunc(maps.Values(missing), oldestFirst) {
		found := Finding{Chain: head.Chain, Seq: head.Seq, Message: "the whole chain is missing"}
		if c := v.chains[head.Chain]; c != nil {
			found.Place = c.place
			found.Message = fmt.Sprintf("record %d is missing, and the chain ends at %d", head.Seq, c.last.Seq)
		}
		found.Message += ", though a checkpoint or a later chain vouches for it"
		v.fault(found)
	}
}
