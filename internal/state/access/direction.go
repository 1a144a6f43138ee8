package access

import (
	"slices"
	"time"
)

// This file says which changes are known not to widen access. Any other counts as widening,
// so a new setting errs on the safe side.

// list describes a setting that is a list.
type list struct {
	noun string
	// admits is set if each item lets someone in, so that taking one out narrows access.
	admits bool
	// restricts is set if adding an item lets nobody in.
	restricts bool
	foldsCase bool
}

var lists = map[string]list{
	"authorization_issuers": {noun: "issuer", admits: true},
	"admins.emails":         {noun: "admin", admits: true, foldsCase: true},
	"admins.audiences":      {noun: "OAuth client", admits: true},
	"console.auditors":      {noun: "auditor", admits: true, foldsCase: true},
	"console.responders":    {noun: "responder", admits: true, foldsCase: true},
	"migration.export_to":   {noun: "key service", admits: true},
	"migration.import_from": {noun: "key service", admits: true},
	"backup.recipients":     {noun: "recipient", admits: true},
	"perimeters":            {noun: "rule", restricts: true},
	"perimeters.operations": {noun: "method", restricts: true},
	"limits":                {noun: "limit", restricts: true},

	// The rest may widen access either way.

	// A domain that is no longer named falls to a provider with "*".
	"workspace_domains":          {noun: "domain", foldsCase: true},
	"identity_providers":         {noun: "identity provider"},
	"identity_providers.domains": {noun: "domain", foldsCase: true},
	// A token for the audiences of two providers is refused until one of them is taken out.
	"identity_providers.audiences": {noun: "OAuth client"},
	// Without its proxy, a request has the proxy's address, which a rule may trust.
	"trusted_proxies": {noun: "proxy"},
	// A rule may let a label through, and the keys that already have it open again.
	"labels": {noun: "label"},
	// A request is presumed to count against a limit while its claim is not recorded.
	"audit.claims.authn": {noun: "claim"},
	"audit.claims.authz": {noun: "claim"},
}

// hasDefault holds the lists whose absence does not mean that they are empty.
var hasDefault = map[string]bool{
	"authorization_issuers":      true,
	"identity_providers.domains": true,
	"admins.audiences":           true,
	"perimeters.operations":      true,
}

// narrowsWhenSet leaves out backup.dir: the keys are copied there, and its mirror is believed.
func narrowsWhenSet(key string, to value) bool {
	switch key {
	case "admins.audiences", "console.require":
		return true
	}
	return isStrictest(key, to)
}

// narrowsWhenUnset leaves out a rule's when, which refuses the requests for which it cannot
// be evaluated.
func narrowsWhenUnset(key string) bool {
	return slices.Contains([]string{
		"previous_root_key", "audit.retention", "console.client_id", "admins.identity_provider",
		"perimeters.mode", "limits.when",
	}, key)
}

func narrowsWhenChanged(key string, from, to value) bool {
	switch key {
	case "limits.resources", "admins.calls_per_minute":
		return isLess(to, from)
	case "clock_leeway":
		return isShorter(to, from)
	case "limits.per", "audit.retention":
		return isShorter(from, to)
	}
	return isStrictest(key, to)
}

func isStrictest(key string, v value) bool {
	strictest := map[string]string{"admins.approval": "required", "perimeters.mode": "enforce", "limits.action": "block"}
	want, ranked := strictest[key]
	return ranked && show(v) == want
}

func isLess(a, b value) bool {
	first, firstOK := a.(float64)
	second, secondOK := b.(float64)
	return firstOK && secondOK && first < second
}

func isShorter(a, b value) bool {
	first, firstErr := time.ParseDuration(show(a))
	second, secondErr := time.ParseDuration(show(b))
	return firstErr == nil && secondErr == nil && first < second
}
