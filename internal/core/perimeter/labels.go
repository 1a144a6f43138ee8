package perimeter

import (
	"fmt"
	"slices"

	"kacls/internal/core/protocol"
)

// Label is a name that a key gets when it is wrapped, and keeps for good.
type Label struct {
	Name string
	When *Expression
}

// Labels are the labels in the order of the configuration.
type Labels []Label

// LabellingOperations are those that have an author. Rewrap has none, and keeps
// the labels that it finds.
func LabellingOperations() []protocol.Operation {
	return []protocol.Operation{protocol.Wrap, protocol.PrivilegedWrap}
}

// Rule is what refuses a wrap for which the label cannot be evaluated.
func (l Label) Rule() Rule { return Rule{Name: "labels." + l.Name, When: l.When} }

// Reads returns the claims that any label can read.
func (l Labels) Reads() Reads {
	var all Reads
	for _, label := range l {
		all = all.With(label.When.reads)
	}
	return all
}

// Assign sets in.Labels if the request wraps a new key. If a label cannot be
// evaluated, it returns that label's rule and why: without the label, the key
// would escape the rules for good.
func (l Labels) Assign(in *Input) (Rule, error) {
	return l.AssignGiven(in, Known{Authn: ClaimSet{All: true}, Authz: ClaimSet{All: true}})
}

// AssignGiven is to [Labels.Assign] what [Rule.HoldsGiven] is to [Rule.Holds].
func (l Labels) AssignGiven(in *Input, known Known) (Rule, error) {
	if !slices.Contains(LabellingOperations(), in.Operation) {
		return Rule{}, nil
	}
	in.Labels = nil
	var names []string
	for _, label := range l {
		applies, err := label.When.evalGiven(in, known)
		if err != nil {
			return label.Rule(), fmt.Errorf("when: %w", err)
		}
		if applies {
			names = append(names, label.Name)
		}
	}
	slices.Sort(names)
	in.Labels = names
	return Rule{}, nil
}

// Unknown returns a label of the key that in releases which is not among l, or "". Its
// rules may have been lost with it, in a renaming or a migration.
func (l Labels) Unknown(in *Input) string {
	if in.Operation != protocol.Unwrap && in.Operation != protocol.PrivilegedUnwrap {
		return ""
	}
	for _, name := range in.Labels {
		if !slices.ContainsFunc(l, func(label Label) bool { return label.Name == name }) {
			return name
		}
	}
	return ""
}
