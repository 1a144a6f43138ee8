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
	"workspace_domains":            {noun: "domain", admits: true, foldsCase: true},
	"identity_providers":           {noun: "identity provider", admits: true},
	"identity_providers.audiences": {noun: "OAuth client", admits: true},
	"identity_providers.domains":   {noun: "domain", admits: true, foldsCase: true},
	"authorization_issuers":        {noun: "issuer", admits: true},
	"admins.emails":                {noun: "admin", admits: true, foldsCase: true},
	"admins.audiences":             {noun: "OAuth client", admits: true},
	"console.auditors":             {noun: "auditor", admits: true, foldsCase: true},
	"console.responders":           {noun: "responder", admits: true, foldsCase: true},
	"migration.export_to":          {noun: "key service", admits: true},
	"migration.import_from":        {noun: "key service", admits: true},
	"backup.recipients":            {noun: "recipient", admits: true},
	"trusted_proxies":              {noun: "proxy", admits: true},
	"perimeters":                   {noun: "rule", restricts: true},
	"perimeters.operations":        {noun: "method", restricts: true},
	"labels":                       {noun: "label", restricts: true},
	"limits":                       {noun: "limit", restricts: true},
	"audit.claims.authn":           {noun: "claim", restricts: true},
	"audit.claims.authz":           {noun: "claim", restricts: true},
}

// hasDefault holds the lists whose absence does not mean that they are empty.
var hasDefault = map[string]bool{
	"authorization_issuers":      true,
	"identity_providers.domains": true,
	"admins.audiences":           true,
	"perimeters.operations":      true,
}

func narrowsWhenSet(key string, to value) bool {
	switch key {
	case "admins.audiences", "console.require", "backup.dir":
		return true
	}
	return isStrictest(key, to)
}

func narrowsWhenUnset(key string) bool {
	return slices.Contains([]string{
		"previous_root_key", "audit.retention", "console.client_id", "admins.identity_provider",
		"perimeters.when", "perimeters.mode", "limits.when",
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
