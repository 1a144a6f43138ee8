package folder

import (
	"hash/fnv"
	"iter"
	"slices"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// A block has some 8,000 terms at most, of which the filter then takes about
// one in 250 for present when it is not.
const (
	filterSize   = 12 << 10
	filterProbes = 6
)

// filter is a Bloom filter of what a block's records can be searched by.
type filter []byte

func (f filter) add(r *audit.Record) {
	values := map[string][]string{}
	for _, c := range new(auditlog.Query).Conditions() {
		if value := c.Of(r); value != "" {
			values[c.Member] = []string{value}
		}
	}
	for _, alternatives := range termsOf(values, len(r.WouldRefuse) > 0) {
		for at, bit := range alternatives[0].probes() {
			f[at] |= bit
		}
	}
}

// mayHold reports whether the filter has one term of each group.
func (f filter) mayHold(groups [][]term) bool {
	return !slices.ContainsFunc(groups, func(alternatives []term) bool { return !slices.ContainsFunc(alternatives, f.has) })
}

func (f filter) has(t term) bool {
	for at, bit := range t.probes() {
		if f[at]&bit == 0 {
			return false
		}
	}
	return true
}

// term is the hash of a field with its value, or of two such.
type term uint64

func (t term) probes() iter.Seq2[uint64, byte] {
	return func(yield func(uint64, byte) bool) {
		for range filterProbes {
			t = t.with(1)
			if bit := uint64(t>>16) % (8 * filterSize); !yield(bit/8, 1<<(bit%8)) {
				return
			}
		}
	}
}

func (t term) with(other term) term {
	const golden = 0x9e3779b97f4a7c15
	return (t ^ t>>32 + other) * golden
}

// wantedBy returns the terms of which a block with a match has one of each group.
func wantedBy(q *auditlog.Query) [][]term {
	values := map[string][]string{}
	for _, c := range q.Conditions() {
		values[c.Member] = c.AnyOf
	}
	return termsOf(values, q.WouldRefuse)
}

// termsOf takes values by their members. It includes pairs, since a user and a
// refusal can each be in every block and yet never meet. Stored indexes hold
// just these terms, so another one needs a new number in [AuditFolder.indexPath].
func termsOf(values map[string][]string, wouldRefuse bool) [][]term {
	paired := slices.Concat(field("u", values["user"]...), field("r", values["resource_name"]...), field("o", values["operation"]...), field("t", values["outcome"]...))
	groups := slices.Concat(paired, field("i", values["request_id"]...), field("c", values["refusal"]...))
	if wouldRefuse {
		groups = append(groups, field("w", "any")...)
	}
	for i, firsts := range paired {
		for _, seconds := range paired[i+1:] {
			var pairs []term
			for _, first := range firsts {
				for _, second := range seconds {
					pairs = append(pairs, first.with(second))
				}
			}
			groups = append(groups, pairs)
		}
	}
	return groups
}

// field returns one group, or none if there is no value.
func field(name string, values ...string) [][]term {
	if len(values) == 0 {
		return nil
	}
	group := make([]term, len(values))
	for i, value := range values {
		hash := fnv.New64a()
		_, _ = hash.Write([]byte(name + value)) // A hash takes everything.
		group[i] = term(hash.Sum64())
	}
	return [][]term{group}
}
