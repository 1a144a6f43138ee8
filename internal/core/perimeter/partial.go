package perimeter

import (
	"slices"
	"strings"

	"cel.dev/cel-go/common/types"
)

// Known says of which claims an input tells the truth, be it a value or that
// the token had none. The input's maps say nothing of any other.
type Known = Reads

// UnknownError means that a rule's result depends on claims that are not known.
type UnknownError struct {
	// Claims are written like authn.groups, or "all of authn".
	Claims []string
}

func (e *UnknownError) Error() string { return "needs " + strings.Join(e.Claims, ", ") }

// HoldsGiven is [Rule.Holds] for a request of which only some claims are known.
// Unless it fails with an [*UnknownError], the others would have made no difference.
func (r Rule) HoldsGiven(in *Input, known Known) (bool, error) {
	return r.holds(func(e *Expression) (bool, error) { return e.evalGiven(in, known) })
}

func (e *Expression) evalGiven(in *Input, known Known) (bool, error) {
	authn := e.reads.Authn.beyond(known.Authn, "authn")
	authz := e.reads.Authz.beyond(known.Authz, "authz")
	result, err := e.EvalPartial(in, func(variable string) bool {
		return (variable == "authn" && authn != nil) || (variable == "authz" && authz != nil)
	})
	unknown := slices.Concat(authn, authz)
	if err != nil && len(unknown) > 0 {
		return false, &UnknownError{Claims: unknown}
	}
	return result, err
}

// EvalPartial evaluates the expression, and fails if the result depends on a
// variable that is unknown.
func (e *Expression) EvalPartial(in *Input, isUnknown func(variable string) bool) (bool, error) {
	return e.eval(partial{(*activation)(in), isUnknown})
}

// beyond lists the claims of s that known lacks.
func (s ClaimSet) beyond(known ClaimSet, variable string) []string {
	switch {
	case known.All:
		return nil
	case s.All:
		return []string{"all of " + variable}
	}
	var names []string
	for _, name := range s.Names {
		if !slices.Contains(known.Names, name) {
			names = append(names, variable+"."+name)
		}
	}
	return names
}

// partial turns the variables that are not known well enough into errors. CEL
// has no way to catch one, and drops one only where the result is the same for
// any value, as in `true || x`. So a result that still comes out is the real one.
type partial struct {
	*activation
	isUnknown func(variable string) bool
}

func (p partial) ResolveName(name string) (any, bool) {
	value, isVariable := p.activation.ResolveName(name)
	if isVariable && p.isUnknown(name) {
		return types.NewErr("%s is not known", name), true
	}
	return value, isVariable
}
