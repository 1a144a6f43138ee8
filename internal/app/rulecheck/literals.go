package rulecheck

import (
	"fmt"
	"regexp"
	"slices"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"

	"kacls/internal/base/address"
	"kacls/internal/core/perimeter"
	"kacls/internal/core/protocol"
)

// literals checks the constants that are compared with an address or a method, or
// that name a network, a domain or a time zone.
type literals struct{}

func (literals) Name() string { return "kacls.literals" }

func (literals) Validate(_ *cel.Env, _ cel.ValidatorConfig, tree *ast.AST, issues *cel.Issues) {
	check := func(e ast.Expr, valid func(string) error) {
		items := []ast.Expr{e}
		if e.Kind() == ast.ListKind {
			items = e.AsList().Elements()
		}
		for _, item := range items {
			text, ok := item.AsLiteral().(types.String)
			if !ok {
				continue
			}
			if err := valid(string(text)); err != nil {
				issues.ReportErrorAtID(item.ID(), "%s", err.Error())
			}
		}
	}
	for _, e := range ast.MatchDescendants(ast.NavigateAST(tree), ast.KindMatcher(ast.CallKind)) {
		call := e.AsCall()
		args := call.Args()
		switch call.FunctionName() {
		case perimeter.InNetwork:
			check(args[1], validNetwork)
		case perimeter.InDomain:
			check(args[1], validDomain)
		case operators.Equals, operators.NotEquals, operators.In:
			for i, side := range args {
				other := args[1-i]
				if isFolded(side) {
					check(other, validFolded)
				} else if side.AsIdent() == "operation" {
					check(other, validMethod)
				}
			}
		case overloads.StartsWith, overloads.EndsWith, overloads.Contains:
			if isFolded(call.Target()) {
				check(args[0], validFolded)
			}
		case overloads.TimeGetFullYear, overloads.TimeGetMonth, overloads.TimeGetDayOfYear, overloads.TimeGetDate,
			overloads.TimeGetDayOfMonth, overloads.TimeGetDayOfWeek, overloads.TimeGetHours, overloads.TimeGetMinutes:
			if len(args) == 1 {
				check(args[0], validZone)
			}
		}
	}
}

// isFolded reports whether e is always in lower case.
func isFolded(e ast.Expr) bool {
	subject := subjectOf(e)
	return subject == "user" || subject == perimeter.EmailDomain
}

// validFolded catches a block list that would never match anyone.
func validFolded(text string) error {
	if lower := address.Fold(text); lower != text {
		return fmt.Errorf("%q can never match, as addresses are in lower case here; write %q", text, lower)
	}
	return nil
}

// validMethod catches a when that would never apply.
func validMethod(text string) error {
	if methods := protocol.Methods(); !slices.Contains(methods, protocol.Operation(text)) {
		return fmt.Errorf("%q can never match; write one of %v", text, methods)
	}
	return nil
}

func validNetwork(text string) error {
	_, err := perimeter.ParseNetwork(text)
	return err
}

func validDomain(text string) error {
	if _, err := address.ParseDomain(text); err != nil {
		return fmt.Errorf("%q is %w", text, err)
	}
	return nil
}

var utcOffset = regexp.MustCompile(`^[+-]?\d\d:\d\d$`)

func validZone(text string) error {
	if _, err := time.LoadLocation(text); err != nil && !utcOffset.MatchString(text) {
		return fmt.Errorf(`%q is not a time zone; write it like "Europe/Paris" or "+05:30"`, text)
	}
	return nil
}
