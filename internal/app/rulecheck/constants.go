package rulecheck

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"

	"kacls/internal/core/perimeter"
)

// DeadConstants explains each constant in the expression that can never match.
// Unlike those that [Compile] refuses, an earlier release loaded these.
func (w World) DeadConstants(e *perimeter.Expression) []string {
	var found []string
	judged := map[int64]bool{}
	judge := func(constant ast.Expr, why string) {
		if why != "" && !judged[constant.ID()] {
			judged[constant.ID()] = true
			found = append(found, fmt.Sprintf("%#v can never match: %s", constant.AsLiteral().Value(), why))
		}
	}
	root := ast.NavigateAST(e.Tree())
	for _, constant := range ast.MatchDescendants(root, ast.KindMatcher(ast.LiteralKind)) {
		text, _ := constant.AsLiteral().(types.String)
		judge(constant, invisibleIn(e.String(), string(text)))
	}
	for _, node := range ast.MatchDescendants(root, ast.KindMatcher(ast.CallKind)) {
		call := node.AsCall()
		name := call.FunctionName()
		args := call.Args()
		if call.IsMemberFunction() {
			args = append([]ast.Expr{call.Target()}, args...)
		}
		switch name {
		case operators.Equals, operators.NotEquals, operators.In, "sets.contains", "sets.intersects", "sets.equivalent":
			for i, side := range args {
				for _, constant := range constantsOf(loopedOver(node, args[1-i])) {
					judge(constant, w.neverEquals(subjectOf(loopedOver(node, side)), constant.AsLiteral()))
				}
			}
		case perimeter.ClaimHas, operators.Index, operators.OptIndex:
			for _, arg := range args[1:] {
				for _, constant := range constantsOf(loopedOver(node, arg)) {
					judge(constant, w.neverEquals("", constant.AsLiteral()))
				}
			}
		case overloads.StartsWith, overloads.EndsWith, overloads.Contains, overloads.Matches:
			for _, constant := range constantsOf(loopedOver(node, args[1])) {
				text, _ := constant.AsLiteral().(types.String)
				judge(constant, w.neverHolds(subjectOf(loopedOver(node, args[0])), name, string(text)))
			}
		}
	}
	return found
}

// loopedOver returns the list that e runs through, if it is the variable of a
// loop around at, and otherwise e.
func loopedOver(at ast.NavigableExpr, e ast.Expr) ast.Expr {
	if e.Kind() != ast.IdentKind {
		return e
	}
	for outer, ok := at.Parent(); ok; outer, ok = outer.Parent() {
		if outer.Kind() == ast.ComprehensionKind && outer.AsComprehension().IterVar() == e.AsIdent() {
			return outer.AsComprehension().IterRange()
		}
	}
	return e
}

func constantsOf(e ast.Expr) []ast.Expr {
	items := []ast.Expr{e}
	items = append(items, e.AsList().Elements()...)
	for _, entry := range e.AsMap().Entries() {
		items = append(items, entry.AsMapEntry().Key())
	}
	return slices.DeleteFunc(items, func(item ast.Expr) bool { return item.Kind() != ast.LiteralKind })
}

// subjectOf names the variable or the function that gives e its value.
func subjectOf(e ast.Expr) string {
	if e.Kind() == ast.CallKind {
		return e.AsCall().FunctionName()
	}
	return e.AsIdent()
}

// invisibleIn lets a character pass that is spelled as an escape, and so is meant.
func invisibleIn(source, text string) string {
	for _, r := range text {
		hidden := !unicode.IsPrint(r) ||
			unicode.In(r, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
		if hidden && r != '\n' && strings.ContainsRune(source, r) {
			return fmt.Sprintf(`it holds the invisible character %U; type it again, or write \U%08x if that is meant`, r, r)
		}
	}
	return ""
}
