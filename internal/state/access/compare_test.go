package access_test

import (
	"fmt"
	"strings"
	"testing"

	"kacls/internal/app/config"
	"kacls/internal/state/access"
	"kacls/internal/testkit"
)

const base = `url: https://kacls.example.com/v1
tls: {proxy: true}
listen: 127.0.0.1:8443
trusted_proxies: [10.0.0.1]
workspace_domains: [example.com, example.net]
identity_providers:
  - {name: corp, issuer: "https://login.example.com", audiences: [web, tool], domains: [example.com, "*"]}
  - {name: partner, issuer: "https://login.a.example", audiences: [theirs], domains: [a.example, b.example]}
admins: {identity_provider: corp, emails: [ann@example.com, bo@example.com], audiences: [tool], approval: required}
labels: [{name: finance, when: 'app == "drive"'}]
perimeters: [{name: visitors, when: guest, require: 'false'},
  {name: office, require: 'app == "drive"'}
  ]
limits: [{name: mass, resources: 100, per: 1h, action: block}]
notify: {webhooks: [{url: "https://chat.example.com/hush"}]}
`

func settingsOf(t *testing.T, text string) access.Settings {
	t.Helper()
	cfg, err := config.Parse("kacls.yaml", []byte(text))
	testkit.Check(t, err)
	return cfg.AccessSettings()
}

func TestEditsAreNamedWithTheirDirection(t *testing.T) {
	const widens, narrows = true, false
	for _, c := range []struct {
		from, to string
		widens   bool
		says     string
	}{
		{"bo@example.com", "bo@example.com, cy@example.com", widens, "admin cy@example.com added to admins.emails"},
		{", approval: required", "", widens, "admins.approval removed; it was required"},
		{", audiences: [tool]", "", widens, "admins.audiences removed"},
		{"audiences: [tool]", "audiences: []", narrows, "OAuth client tool removed from admins.audiences"},
		{"labels:", "migration: {export_to: [\"https://next.example.com\"]}\nlabels:", widens, "key service https://next.example.com added to migration.export_to"},
		{"{name: office,", "#", widens, `rule office removed from perimeters (require: app == "drive")`},
		{"{name: office,", "{name: more, require: '!guest'}, {name: office,", narrows, "rule more added"},
		{"{name: office,", "{name: office, mode: log,", widens, "perimeters[office].mode set to log"},
		{"{name: office,", "{name: office, operations: [wrap],", widens, "perimeters[office].operations set to"},
		{"labels:", "#", widens, "label finance removed"},
		{"resources: 100", "resources: 1000", widens, "limits[mass].resources changed from 100 to 1000"},
		{"resources: 100", "resources: 10", narrows, "from 100 to 10"},
		{"action: block", "action: alert", widens, "from block to alert"},
		{"login.example.com", "login.example.org", widens, "identity_providers[corp].issuer changed"},
		{"[web, tool]", "[tool]", widens, "OAuth client web removed from identity_providers[corp].audiences"},
		{"labels:", "audit: {retention: 2d}\nlabels:", widens, "audit.retention set to 48h"},
		{"labels:", "root_key: file:other.key\nlabels:", widens, "root_key changed from file:root.key to file:other.key"},
		{"labels: [", "labels: [{name: open, when: 'true'}, ", widens, "label open added"},
		{"trusted_proxies:", "#", widens, "proxy 10.0.0.1 removed"},
		{"[example.com, example.net]", "[example.com]", widens, "domain example.net removed from workspace_domains"},
		{"[a.example, b.example]", "[a.example]", widens, "domain b.example removed from identity_providers[partner].domains"},
		{"- {name: partner,", "#", widens, "identity provider partner removed"},
		{", when: guest", "", widens, "perimeters[visitors].when removed"},
		{"labels:", "audit: {claims: {authn: [groups]}}\nlabels:", widens, "claim groups added"},
		{"notify:", "#", widens, "removed from notify.webhooks"},
	} {
		before, after := settingsOf(t, base), settingsOf(t, strings.Replace(base, c.from, c.to, 1))
		got := access.Compare(before, after)
		if len(got) != 1 || got[0].Widens != c.widens || !strings.Contains(got[0].Text, c.says) {
			t.Errorf("%q to %q: got %+v, want %q, widening: %v", c.from, c.to, got, c.says, c.widens)
		}
		if len(access.Compare(after, before)) != 1 {
			t.Errorf("%q to %q: the way back is %v", c.from, c.to, access.Compare(after, before))
		}
		if text := fmt.Sprintf("%+v %+v", got, before.Webhooks); strings.Contains(text, "hush") {
			t.Errorf("a webhook's URL is in %s", text)
		}
	}
}

func TestSpellingIsNoChange(t *testing.T) {
	respelt := strings.NewReplacer(
		"ann@example.com, bo@example.com", "Bo@Example.com, ann@example.com",
		"[web, tool]", "[tool, web]",
		"per: 1h", "per: 60m",
		"127.0.0.1:8443", "127.0.0.1:9443\nroot_key: file:root.key\nname: another",
	).Replace(base)
	if got := access.Compare(settingsOf(t, base), settingsOf(t, respelt)); len(got) > 0 {
		t.Errorf("got %v", got)
	}
}

func TestOnlyASCIILettersFold(t *testing.T) {
	before := settingsOf(t, strings.Replace(base, "bo@", "émile@", 1))
	after := settingsOf(t, strings.Replace(base, "bo@", "Émile@", 1))
	want := "admin Émile@example.com added to admins.emails; admin émile@example.com removed from admins.emails"
	if got := access.Compare(before, after).String(); got != want {
		t.Errorf("got %s", got)
	}
}

func TestWhatWidensComesFirst(t *testing.T) {
	edited := strings.NewReplacer("bo@example.com", "cy@example.com", "example.net]", "example.net, example.org]").Replace(base)
	want := "admin cy@example.com added to admins.emails; domain example.org added to workspace_domains; admin bo@example.com removed from admins.emails"
	if got := access.Compare(settingsOf(t, base), settingsOf(t, edited)).String(); got != want {
		t.Errorf("got %s", got)
	}
}
