// Package rulecheck finds mistakes in the conditions of rules, labels and limits
// while the configuration is read. No request runs it.
package rulecheck

import (
	"cel.dev/cel-go/cel"

	"kacls/internal/core/perimeter"
	"kacls/internal/core/protocol"
)

// World is the values that a configuration lets the variables take.
type World struct {
	Operations                     []protocol.Operation
	Apps, Providers, Peers, Labels []string
}

// Compile is [perimeter.Compile] for a condition that a person wrote. It also refuses
// the constants that would make it fail, or be silently wrong, on every request.
func Compile(source string) (*perimeter.Expression, error) {
	return perimeter.Compile(source,
		cel.ValidateDurationLiterals(),
		cel.ValidateTimestampLiterals(),
		cel.ValidateRegexLiterals(),
		literals{},
	)
}

// LabelledOperations are those that have a data key, and so may see labels.
func LabelledOperations() []protocol.Operation {
	return append(perimeter.LabellingOperations(),
		protocol.Unwrap, protocol.PrivilegedUnwrap, protocol.Digest, protocol.Rewrap)
}
