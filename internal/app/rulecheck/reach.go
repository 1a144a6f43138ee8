package rulecheck

import (
	"slices"

	"kacls/internal/core/perimeter"
	"kacls/internal/core/protocol"
)

// CanHold reports false only if the expression is false for every request. It
// tries each method with each app and provider, and leaves the rest unknown.
func (w World) CanHold(e *perimeter.Expression) bool {
	for _, op := range w.Operations {
		known := knownVariables(op)
		isUnknown := func(variable string) bool { return !slices.Contains(known, variable) }
		for _, app := range w.appsOf(op) {
			for _, provider := range w.providersOf(op) {
				in := &perimeter.Input{Operation: op, App: app, IdentityProvider: provider}
				holds, err := e.EvalPartial(in, isUnknown)
				if holds || err != nil {
					return true
				}
			}
		}
	}
	return false
}

// knownVariables are the three that CanHold sets, and those that op leaves empty.
func knownVariables(op protocol.Operation) []string {
	known := []string{"operation", "app", "identity_provider"}
	if slices.Contains(protocol.Privileged(), op) {
		known = append(known, "authz", "guest")
	}
	if op != protocol.Rewrap && op != protocol.PrivilegedUnwrap {
		known = append(known, "peer")
	}
	if !slices.Contains(LabelledOperations(), op) {
		known = append(known, "labels")
	}
	if op == protocol.Digest || op == protocol.Rewrap {
		known = append(known, "authn")
	}
	if op == protocol.WrapPrivateKey || op == protocol.PrivilegedPrivateKeyDecrypt {
		known = append(known, "resource_name")
	}
	return known
}

func (w World) appsOf(op protocol.Operation) []string {
	if slices.Contains(protocol.Privileged(), op) {
		return []string{""}
	}
	return w.Apps
}

func (w World) providersOf(op protocol.Operation) []string {
	switch op {
	case protocol.Digest, protocol.Rewrap:
		return []string{""}
	case protocol.PrivilegedUnwrap:
		// Another key service calls it too, and has no provider.
		return append(slices.Clone(w.Providers), "")
	default:
		return w.Providers
	}
}
