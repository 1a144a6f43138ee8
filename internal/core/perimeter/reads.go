package perimeter

import (
	"iter"
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// ClaimSet is some of the claims that a token may have.
type ClaimSet struct {
	// Names is sorted, and has no name twice.
	Names []string
	// All adds every claim that the token has.
	All bool
}

func (s ClaimSet) with(other ClaimSet) ClaimSet {
	names := slices.Concat(s.Names, other.Names)
	slices.Sort(names)
	return ClaimSet{Names: slices.Compact(names), All: s.All || other.All}
}

// Reads is the claims that are wanted of each token.
type Reads struct {
	Authn, Authz ClaimSet
}

// With returns the claims that either wants.
func (r Reads) With(other Reads) Reads {
	return Reads{r.Authn.with(other.Authn), r.Authz.with(other.Authz)}
}

// None reports whether no claim is wanted.
func (r Reads) None() bool {
	return len(r.Authn.Names)+len(r.Authz.Names) == 0 && !r.Authn.All && !r.Authz.All
}

// Reads returns the claims that any rule can read, whatever its mode.
func (p Policy) Reads() Reads {
	var all Reads
	for _, rule := range p {
		all = all.With(rule.Reads())
	}
	return all
}

// Reads returns the claims that the rule can read.
func (r Rule) Reads() Reads {
	var all Reads
	for _, e := range []*Expression{r.When, r.Require} {
		if e != nil {
			all = all.With(e.reads)
		}
	}
	return all
}

// Names reports whether the expression, which may be nil, has the variable in it.
func (e *Expression) Names(variable string) bool {
	return e != nil && len(uses(e.tree, variable)) > 0
}

func uses(tree *ast.AST, variable string) []ast.NavigableExpr {
	return ast.MatchDescendants(ast.NavigateAST(tree), func(e ast.NavigableExpr) bool { return strings.TrimPrefix(e.AsIdent(), ".") == variable })
}

// Variables gives the name and value of each variable in the rule but the two
// tokens. The value is nil if it is not known.
func (r Rule) Variables(in *Input) iter.Seq2[string, any] {
	return func(yield func(string, any) bool) {
		for _, name := range plainVariables {
			if !r.When.Names(name) && !r.Require.Names(name) {
				continue
			}
			var native any
			resolved, _ := (*activation)(in).ResolveName(name)
			if value, ok := resolved.(ref.Val); ok && !types.IsError(value) {
				native = value.Value()
			}
			if !yield(name, native) {
				return
			}
		}
	}
}

// claimsRead may find too many, as when a loop's variable is called authn, but
// never too few.
func claimsRead(tree *ast.AST, variable string) ClaimSet {
	var set ClaimSet
	for _, e := range uses(tree, variable) {
		if name, ok := claimNamed(e); ok {
			set = set.with(ClaimSet{Names: []string{name}})
		} else {
			set.All = true
		}
	}
	return set
}

// claimNamed reports whether this use of a token's map is about one fixed claim.
func claimNamed(claims ast.NavigableExpr) (string, bool) {
	parent, ok := claims.Parent()
	if !ok {
		return "", false
	}
	if parent.Kind() == ast.SelectKind {
		return parent.AsSelect().FieldName(), true
	}
	// In each of these, an argument that is a literal cannot be the map as well.
	var key ast.Expr
	switch call := parent.AsCall(); call.FunctionName() {
	case operators.Index, operators.OptIndex, operators.OptSelect:
		key = call.Args()[1]
	case ClaimHas:
		if call.Args()[0].ID() != claims.ID() {
			return "", false
		}
		key = call.Args()[1]
	case operators.In:
		key = call.Args()[0]
	default:
		return "", false
	}
	name, ok := key.AsLiteral().(types.String)
	return string(name), ok
}
