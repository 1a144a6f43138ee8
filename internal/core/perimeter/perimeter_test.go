package perimeter_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/core/perimeter"
	"kacls/internal/core/protocol"
)

func request() *perimeter.Input {
	groups := make([]any, 1000)
	for i := range groups {
		groups[i] = fmt.Sprintf("%036d", i)
	}
	return &perimeter.Input{
		Operation: protocol.Unwrap, User: "ann@example.com", Guest: true, App: "drive", IdentityProvider: "corp",
		ResourceName: "file", PerimeterID: "sealed", Peer: "https://peer.example", ClientIP: netip.MustParseAddr("192.0.2.7"),
		Now:   time.Date(2026, 1, 5, 12, 0, 0, 0, time.FixedZone("", 3600)),
		Authn: map[string]any{"groups": groups, "level": 2.0, "name": "Ann", "manager": "Bo@Example.COM", "ranges": []any{"192.0.2.0/24", 7.0}},
	}
}

func compile(t *testing.T, source string) *perimeter.Expression {
	t.Helper()
	expression, err := perimeter.Compile(source)
	if err != nil {
		t.Fatalf("%s: %v", source, err)
	}
	return expression
}

func rule(t *testing.T, name string, mode perimeter.Mode, require string) perimeter.Rule {
	t.Helper()
	return perimeter.Rule{Name: name, Mode: mode, Require: compile(t, require), Operations: perimeter.DefaultOperations()}
}

func TestExpressions(t *testing.T) {
	for source, want := range map[string]bool{
		`[operation, user, app, identity_provider] == ["unwrap", "ann@example.com", "drive", "corp"]`:               true,
		`[resource_name, perimeter_id, peer, client_ip] == ["file", "sealed", "https://peer.example", "192.0.2.7"]`: true,
		`guest && now.getHours() == 11 && now.getHours("+05:30") == 16`:                                             true,
		`authn.level >= 2 && authn.level == 2`:                                                                      true,
		`has(authz.role) || authz.?role.hasValue() || size(authz) > 0`:                                              false,
		`sets.intersects([authn.name.lowerAscii()], ["ann"])`:                                                       true,
		`authn.groups.exists(g, g.startsWith("finance-"))`:                                                          false,

		`in_domain(authn.manager, "EXAMPLE.com")`:                true,
		`in_domain(user, ["ample.com", "com"])`:                  false,
		`in_domain(user, [])`:                                    false,
		`email_domain(authn.manager) == "example.com"`:           true,
		`in_network(client_ip, "192.0.2.7")`:                     true,
		`in_network(client_ip, ["10.0.0.0/8", "192.0.2.99/24"])`: true,
		`in_network(client_ip, ["192.0.2.8/29", "::/0"])`:        false,
		`in_network("::ffff:192.0.2.7", "192.0.2.0/24")`:         true,
	} {
		if got, err := rule(t, "r", perimeter.Enforce, source).Holds(request()); err != nil || got != want {
			t.Errorf("%s: got %v, %v", source, got, err)
		}
	}
}

func TestWhatCannotBeEvaluatedRefuses(t *testing.T) {
	in := request()
	in.ClientIP = netip.Addr{}
	for source, want := range map[string]string{
		`authn.absent != "x"`:                                    "no such key",
		`authz.role != "writer"`:                                 "no such key",
		`authn.name`:                                             "neither true nor false",
		`!(authn.name > 1)`:                                      "no such overload",
		`!in_domain(authn.name, "example.net")`:                  "not an e-mail address",
		`email_domain(authn.name) != "example.net"`:              "not an e-mail address",
		`!in_network(client_ip, "10.0.0.0/8")`:                   "address is unknown",
		`in_network("192.0.2.7", authn.ranges)`:                  "is not a string",
		`authn.groups.all(a, authn.groups.all(b, a != ""))`:      "cost limit",
		`authn.groups.all(a, authn.groups.all(b, true)) || true`: "cost limit",
	} {
		asRequire, asWhen := rule(t, "r", perimeter.Enforce, source), rule(t, "r", perimeter.Enforce, "true")
		asWhen.When = asRequire.Require
		for key, r := range map[string]perimeter.Rule{"require: ": asRequire, "when: ": asWhen} {
			d := perimeter.Policy{r}.Evaluate(in)
			if d.Allowed() || d.Err == nil || !strings.HasPrefix(d.Err.Error(), key) || !strings.Contains(d.Err.Error(), want) {
				t.Errorf("%s%s: got %+v, want %q", key, source, d, want)
			}
		}
	}
}

func TestFirstEnforcedRuleDecidesAndAllLoggedOnesAreNamed(t *testing.T) {
	skipped := rule(t, "skipped", perimeter.Enforce, "false")
	skipped.When = compile(t, "!guest")
	policy := perimeter.Policy{
		rule(t, "trial", perimeter.Log, "false"), skipped, rule(t, "holds", perimeter.Enforce, "true"),
		rule(t, "first", perimeter.Enforce, "false"), rule(t, "second", perimeter.Enforce, "authn.absent"),
		rule(t, "broken trial", perimeter.Log, "authn.absent"),
	}
	in := request()
	if d := policy[:3].Evaluate(in); !d.Allowed() || !slices.Equal(d.WouldRefuse, []string{"trial"}) {
		t.Errorf("with no enforced rule failing: %+v", d)
	}
	if d := policy.Evaluate(in); d.Rule != "first" || d.Err != nil || !slices.Equal(d.WouldRefuse, []string{"trial", "broken trial"}) {
		t.Errorf("with all rules: %+v", d)
	}
	var covered []protocol.Operation
	for _, in.Operation = range protocol.Methods() {
		if !policy.Evaluate(in).Allowed() {
			covered = append(covered, in.Operation)
		}
	}
	if want := []protocol.Operation{"wrap", "unwrap", "delegate", "privatekeysign", "privatekeydecrypt"}; !slices.Equal(covered, want) {
		t.Errorf("by default rules cover %v", covered)
	}
}
