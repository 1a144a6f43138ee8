// Package dryrun tries a configuration before it is put in force: on cases that
// an operator wrote, or on the requests in the audit log. It needs no key, and
// contacts no server.
package dryrun

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"kacls/internal/admin/search"
	"kacls/internal/app/config"
	"kacls/internal/app/rulecheck"
	"kacls/internal/base/address"
	"kacls/internal/base/textfile"
	"kacls/internal/base/weburl"
	"kacls/internal/base/yamlfile"
	"kacls/internal/core/audit"
	"kacls/internal/core/perimeter"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/core/token"
)

// Case is a request, and what the rules should make of it.
type Case struct {
	Name   string
	Line   int
	Input  perimeter.Input
	Expect audit.Outcome
	// Rule is the one that must refuse, or empty if any may.
	Rule string
	// WantLabels are those that a new key must get, or nil if any will do.
	WantLabels []string
}

// caseEntry is a case as it is written.
type caseEntry struct {
	Name             string             `yaml:"name"`
	Operation        protocol.Operation `yaml:"operation"`
	User             string             `yaml:"user"`
	Guest            *bool              `yaml:"guest"`
	App              string             `yaml:"app"`
	IdentityProvider string             `yaml:"identity_provider"`
	ResourceName     string             `yaml:"resource_name"`
	PerimeterID      string             `yaml:"perimeter_id"`
	Labels           []string           `yaml:"labels"`
	Peer             string             `yaml:"peer"`
	ClientIP         string             `yaml:"client_ip"`
	Now              string             `yaml:"now"`
	Authn            map[string]any     `yaml:"authn"`
	Authz            map[string]any     `yaml:"authz"`
	Expect           audit.Outcome      `yaml:"expect"`
	Rule             string             `yaml:"rule"`
}

// LoadCases reads the cases for cfg. Mistakes come as one [*yamlfile.Error].
func LoadCases(path string, cfg *config.Config, now time.Time) ([]Case, error) {
	const list yamlfile.Path = "cases"
	raw, err := textfile.ReadRaw(path)
	if err != nil {
		return nil, fmt.Errorf("reading the cases: %w", err)
	}
	var file struct {
		Cases []caseEntry `yaml:"cases"`
	}
	document, err := yamlfile.Decode(path, raw, &file)
	if err != nil {
		return nil, err
	}
	if len(file.Cases) == 0 {
		document.Problemf(list, "there are none, so nothing would be tested; add one, like - {user: ann@example.com, expect: allowed}")
	}
	r := caseReader{document, newTrust(cfg), now}
	var cases []Case
	for i, entry := range file.Cases {
		at := list.Index(i)
		r.checkExpectation(at, &entry)
		c := Case{
			Name: cmp.Or(entry.Name, fmt.Sprintf("case %d", i+1)), Line: document.Line(at),
			Input: r.input(at, &entry), Expect: entry.Expect, Rule: entry.Rule,
		}
		r.labels(at.Key("labels"), entry.Labels, &c)
		cases = append(cases, c)
	}
	return cases, document.Err()
}

// caseReader goes on after a mistake, so that all are found at once.
type caseReader struct {
	*yamlfile.Document
	trust
	now time.Time
}

func (r caseReader) checkExpectation(at yamlfile.Path, e *caseEntry) {
	oneOf(r, at.Key("expect"), e.Expect, []audit.Outcome{audit.Allowed, audit.Refused})
	switch {
	case e.Rule == "":
	case e.Expect == audit.Allowed:
		r.Problemf(at.Key("rule"), "rules only refuse, so an allowed request has none that decides; remove the key")
	default:
		oneOf(r, at.Key("rule"), e.Rule, append(
			each(r.Policy, func(rule perimeter.Rule) string { return rule.Name }),
			each(r.Labels, func(label perimeter.Label) string { return label.Rule().Name })...))
	}
}

// labels are given for a key that is opened, and expected of one that is wrapped.
func (r caseReader) labels(at yamlfile.Path, names []string, c *Case) {
	for i, name := range names {
		oneOf(r, at.Index(i), name, each(r.Labels, func(label perimeter.Label) string { return label.Name }))
	}
	switch names = slices.Compact(slices.Sorted(slices.Values(names))); {
	case !r.Has(at):
	case slices.Contains(perimeter.LabellingOperations(), c.Input.Operation):
		c.WantLabels = append([]string{}, names...)
	case names != nil && !slices.Contains(rulecheck.LabelledOperations(), c.Input.Operation):
		r.Problemf(at, "%s unwraps no DEK, so it sees no labels; remove the key", c.Input.Operation)
	default:
		c.Input.Labels = names
	}
}

// input gives each variable the form that it has in a real request.
func (r caseReader) input(at yamlfile.Path, e *caseEntry) perimeter.Input {
	in := perimeter.Input{
		Operation: cmp.Or(e.Operation, protocol.Unwrap), ResourceName: e.ResourceName, PerimeterID: e.PerimeterID,
		App: e.App, Now: r.now, Authn: e.Authn, Authz: e.Authz,
	}
	oneOf(r, at.Key("operation"), in.Operation, protocol.Methods())
	if e.App == "" {
		in.App = usualApps[in.Operation]
	} else {
		oneOf(r, at.Key("app"), e.App, each(r.Tokens.Authorizers, func(a token.Authorizer) string { return a.App }))
	}
	if e.Peer != "" {
		peer, err := weburl.ParseBase(e.Peer)
		if in.Peer = peer.String(); err != nil {
			r.Problemf(at.Key("peer"), "%v", err)
		}
	}
	if e.ClientIP != "" {
		ip, err := netip.ParseAddr(e.ClientIP)
		if in.ClientIP = ip.Unmap(); err != nil {
			r.Problemf(at.Key("client_ip"), "%q is not an IP address; write it like 192.0.2.7", e.ClientIP)
		}
	}
	if e.Now != "" {
		var err error
		if in.Now, err = search.ParseTime(e.Now, r.now, false); err != nil {
			r.Problemf(at.Key("now"), "%v", err)
		}
	}
	r.signIn(at, e, &in)
	if e.Guest != nil {
		in.Guest = *e.Guest
	}
	return in
}

// usualApps lacks the privileged methods, which take no token of Google's.
var usualApps = map[protocol.Operation]string{
	protocol.Wrap: "drive", protocol.Unwrap: "drive", protocol.Delegate: "meet",
	protocol.PrivateKeySign: "gmail", protocol.PrivateKeyDecrypt: "gmail",
	protocol.Digest: "migration", protocol.Rewrap: "migration",
}

func (r caseReader) signIn(at yamlfile.Path, e *caseEntry, in *perimeter.Input) {
	if e.User == "" && e.Peer != "" {
		return
	}
	var err error
	if in.User, err = address.ParseEmail(e.User); err != nil {
		r.Problemf(at.Key("user"), "%q is %v; write who calls, like user: ann@example.com", e.User, err)
		return
	}
	if in.Operation == protocol.Digest || in.Operation == protocol.Rewrap {
		return
	}
	providers := r.vouchingFor(in.User)
	names := each(providers, func(p token.Provider) string { return p.Name })
	if len(names) == 0 {
		r.Problemf(at.Key("user"), "no identity provider has the domain of %s, so no rule would see this request", in.User)
		return
	}
	if in.IdentityProvider = e.IdentityProvider; in.IdentityProvider == "" && len(names) == 1 {
		in.IdentityProvider = names[0]
	}
	if oneOf(r, at.Key("identity_provider"), in.IdentityProvider, names) {
		in.Guest = r.service.IsGuest(service.Caller{User: in.User, ForGuests: providers[slices.Index(names, in.IdentityProvider)].Guests})
	}
}

func oneOf[S ~string](r caseReader, at yamlfile.Path, value S, choices []S) bool {
	switch {
	case slices.Contains(choices, value):
		return true
	case len(choices) == 0:
		r.Problemf(at, "the configuration has none to choose from; remove the key")
	case value == "":
		r.Problemf(at, "missing; write one of %v", choices)
	default:
		r.Problemf(at, "%q is not a choice here; write one of %v", value, choices)
	}
	return false
}

func each[T any](items []T, name func(T) string) []string {
	var names []string
	for _, item := range items {
		names = append(names, name(item))
	}
	return names
}
