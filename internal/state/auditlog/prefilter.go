package auditlog

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/core/audit"
)

// Prefilter rejects most lines that a query does not select, at a hundredth of the
// cost of parsing them. It never rejects one that it does.
type Prefilter struct {
	query *Query
	// A line must hold one text of each group.
	groups [][][]byte
}

// Prefilter returns that of q.
func (q *Query) Prefilter() Prefilter {
	p := Prefilter{query: q}
	for _, c := range q.Conditions() {
		p.requireOneOf(quoted(c.Member+`":`, c.AnyOf)...)
	}
	var versions [][]byte
	for _, id := range q.KeyVersions {
		versions = append(versions, fmt.Appendf(nil, `"key_version":%d,`, id))
	}
	p.requireOneOf(versions...)
	p.requireOneOf(quoted("", q.Rules)...)
	p.requireOneOf(quoted("", q.Labels)...)
	p.requireOneOf(quoted(`"peer":`, q.Peers)...)
	if len(q.Actors) > 0 {
		p.requireOneOf([]byte(`"actor":`), []byte(`"operator":`))
	}
	if len(q.Networks) == 1 && q.Networks[0].IsSingleIP() && q.Networks[0].Addr().Is4() {
		p.requireOneOf([]byte(q.Networks[0].Addr().String() + `"`))
	}
	if q.WouldRefuse {
		p.requireOneOf([]byte(`"would_refuse":`))
	}
	return p
}

// requireOneOf does nothing without texts, as an empty list of a query selects all.
func (p *Prefilter) requireOneOf(texts ...[]byte) {
	if len(texts) > 0 {
		p.groups = append(p.groups, texts)
	}
}

// quoted spells each value as a line has it, after a prefix.
func quoted(prefix string, values []string) [][]byte {
	var texts [][]byte
	for _, value := range values {
		// A value that cannot be quoted is in no record.
		text, _ := jsontext.AppendQuote([]byte(prefix), value)
		texts = append(texts, audit.EscapeInvisible(text))
	}
	return texts
}

// MayMatch reports whether line is worth parsing.
func (p Prefilter) MayMatch(line []byte) bool {
	inLine := func(text []byte) bool { return bytes.Contains(line, text) }
	for _, group := range p.groups {
		if !slices.ContainsFunc(group, inLine) {
			return false
		}
	}
	if p.query.Since.IsZero() && p.query.Until.IsZero() {
		return true
	}
	at, ok := TimeOf(line)
	return !ok || p.query.Covers(at, at)
}
