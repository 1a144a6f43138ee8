package dryrun_test

import (
	"fmt"
	"strings"
	"testing"

	"kacls/internal/admin/dryrun"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// Records, as their members in the log.
const (
	ann      = `"operation":"unwrap","user":"ann@example.com","identity_provider":"corp","app":"drive"`
	guest    = `"operation":"unwrap","user":"bo@else.test","identity_provider":"visitors","app":"drive","guest":true`
	admin    = `"operation":"privilegedunwrap","user":"ann@example.com","identity_provider":"corp"`
	exported = `"operation":"privilegedunwrap","peer":"https://new.test"`
	imported = `"operation":"rewrap","user":"robot@else.test","app":"migration","peer":"https://old.test"`

	finance = `,"perimeter_id":"finance"`
	inStaff = `,"claims":{"authn":{"values":{"groups":["staff"],"aud":"web"},"absent":["nda"]}}`
	denied  = `,"refusal":"perimeter_denied","rule":"finance-only"`
)

func edited(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(base) }

func withRule(require string) string { return base + "  - {name: new, require: '" + require + "'}\n" }

func recordOf(t *testing.T, members string) *audit.Record {
	t.Helper()
	outcome := audit.Allowed
	if strings.Contains(members, `"refusal"`) {
		outcome = audit.Refused
	}
	entry, err := auditlog.ParseEntry(fmt.Appendf(nil, `{"time":"2026-01-05T07:00:00Z","client_ip":"192.0.2.7","outcome":%q,%s}`, outcome, members))
	check(t, err)
	return &entry.Record
}

func TestVerdicts(t *testing.T) {
	t.Parallel()
	var (
		relaxed  = edited(`'"finance" in`, `'"staff" in`)
		approval = edited("admins: {", "admins: {approval: required, ")
		oneApp   = base + "authorization_issuers: [{issuer: gsuitecse-tokenissuer-drive@system.gserviceaccount.com, app: docs}]\n"
	)
	for name, c := range map[string]struct{ candidate, record, want string }{
		"same rules, allowed":       {base, ann, "unchanged"},
		"same rules, refused":       {base, ann + finance + inStaff + denied, "unchanged"},
		"relaxed":                   {relaxed, ann + finance + inStaff + denied, "newly_allowed finance-only perimeter_denied"},
		"relaxed, an old record":    {relaxed, ann + finance + denied, "undecidable finance-only perimeter_denied needs authn.groups"},
		"tightened":                 {withRule(`"it" in authn.groups`), ann + inStaff, "newly_refused new perimeter_denied"},
		"known to be absent":        {withRule(`has(authn.nda)`), ann + inStaff, "newly_refused new perimeter_denied"},
		"absent and read":           {withRule(`authn.nda`), ann + inStaff, "newly_refused new perimeter_error"},
		"not recorded":              {withRule(`has(authn.amr)`), ann + inStaff, "undecidable new needs authn.amr"},
		"all recorded":              {withRule(`has(authn.amr)`), ann + `,"claims":{"authn":{"complete":true}}`, "newly_refused new perimeter_denied"},
		"damaged claims":            {withRule(`has(authn.amr)`), ann + `,"claims":{"authn":{"values":1,"complete":true}}`, "undecidable new"},
		"a later rule decides":      {withRule(`guest`), ann + finance, "newly_refused new perimeter_denied"},
		"log mode":                  {base + "  - {name: new, mode: log, require: guest}\n", ann, "unchanged"},
		"another method":            {withRule(`false`), admin, "unchanged"},
		"time and address":          {withRule(`now.getHours() == 7 && client_ip == "192.0.2.7"`), ann, "unchanged"},
		"a token that is not taken": {base + "  - {name: new, operations: [rewrap], require: has(authn.amr)}\n", imported, "newly_refused new perimeter_denied"},
		"a peer's token":            {base + "  - {name: new, operations: [privilegedunwrap], require: has(authn.amr)}\n", exported, "undecidable new"},

		"provider renamed":       {strings.ReplaceAll(base, "corp", "hq") + "  - {name: new, require: identity_provider == \"hq\"}\n", ann, "unchanged"},
		"issuer replaced":        {edited("login.test", "other.test"), ann, "newly_refused authentication_issuer"},
		"audiences replaced":     {edited("web, desktop", "mobile"), ann, "newly_refused authentication_audience"},
		"audience dropped":       {edited("web, desktop", "desktop"), ann, "undecidable the audiences of corp"},
		"its audience dropped":   {edited("web, desktop", "desktop"), ann + inStaff, "newly_refused authentication_audience"},
		"other audience dropped": {edited("web, desktop", "web"), ann + inStaff, "unchanged"},
		"another email_claim":    {edited("name: corp,", "name: corp, email_claim: upn,"), ann, "undecidable the email_claim"},
		"provider long gone":     {base, strings.Replace(ann, "corp", "old", 1), "undecidable the current configuration has no provider old"},
		"domain goes to another": {edited("domains: [example.com]", "domains: [example.com, else.test]"), guest, "newly_refused domain_not_allowed"},
		"no more guests":         {edited(", guests: true", ""), guest + `,"email_type":"customer-idp"`, "newly_refused guest_not_allowed"},
		"a guest":                {withRule(`!guest`), guest, "newly_refused new perimeter_denied"},
		"no longer a guest":      {edited(", guests: true", "") + "  - {name: new, require: '!guest'}\n", guest, "unchanged"},
		"app dropped":            {oneApp, imported, "newly_refused authorization_issuer"},
		"app renamed":            {oneApp, ann, "unchanged"},
		"owner not recorded":     {edited(", example.org", ""), ann, "undecidable workspace_domains"},
		"owner dropped":          {edited(", example.org", ""), ann + `,"claims":{"authz":{"values":{"kacls_owner_domain":"Example.org"}}}`, "newly_refused owner_domain_mismatch"},
		"export ended":           {edited("new.test", "x.test"), exported, "newly_refused authentication_issuer"},
		"import ended":           {edited("old.test", "x.test"), imported, "newly_refused peer_not_allowed"},

		"admin removed":         {edited("ann@", "cy@"), admin, "newly_refused not_admin"},
		"admin added":           {edited("sec@", "cy@"), strings.Replace(admin, "ann@", "cy@", 1) + `,"refusal":"not_admin"`, "undecidable not_admin the candidate may no longer give"},
		"still no admin":        {base, strings.Replace(admin, "ann@", "cy@", 1) + `,"refusal":"not_admin"`, "unchanged"},
		"approval introduced":   {approval, admin, "undecidable needs an approved takeout"},
		"approval given":        {approval, admin + `,"grant":"g"`, "unchanged"},
		"approval not of peers": {approval, exported, "unchanged"},
		"approval still lacks":  {approval, admin + `,"refusal":"approval_required"`, "unchanged"},
		"approval dropped":      {base, admin + `,"refusal":"approval_required"`, "newly_allowed approval_required"},

		"expired":        {relaxed, ann + `,"refusal":"authentication_expired"`, "skipped"},
		"unknown client": {base, `"operation":"wrap","refusal":"authentication_audience"`, "skipped"},
		"client added":   {edited("web, desktop", "web, desktop, mobile"), `"operation":"wrap","refusal":"authentication_audience"`, "undecidable authentication_audience"},
		"domain refused": {base, `"operation":"wrap","user":"cy@example.org","refusal":"domain_not_allowed"`, "skipped"},
		"domain added":   {edited("domains: [example.com]", "domains: [example.com, example.org]"), `"operation":"wrap","user":"cy@example.org","refusal":"domain_not_allowed"`, "undecidable domain_not_allowed"},
		"an act":         {withRule(`false`), `"operation":"keys.rotate"`, "the log holds no request"},
	} {
		replay, err := dryrun.NewReplay(parse(t, base), parse(t, c.candidate))
		check(t, err)
		replay.Add(recordOf(t, c.record))
		if got := summary(replay.Report()); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

// summary describes a report on one record.
func summary(r dryrun.Report) string {
	switch {
	case r.Err() != nil:
		return r.Err().Error()
	case r.Unchanged > 0:
		return "unchanged"
	case r.Skipped > 0:
		return "skipped"
	}
	g := r.Groups[0]
	return strings.Join(strings.Fields(fmt.Sprintln(g.Change, g.Rule, g.Refusal, g.Detail)), " ")
}

func TestReportGroupsByUserAndRule(t *testing.T) {
	replay, err := dryrun.NewReplay(parse(t, base), parse(t, withRule(`user == "ann@example.com"`)))
	check(t, err)
	for i, members := range []string{ann + finance, guest, ann, guest, strings.Replace(guest, "bo@", `\u001b[2J@`, 1)} {
		replay.Add(recordOf(t, fmt.Sprintf(`%s,"request_id":"r%d"`, members, i)))
	}
	var out strings.Builder
	check(t, replay.Report().Print(&out))
	const want = `CHANGE         USER               RULE          REFUSAL           REQUESTS  EXAMPLE  DETAIL
newly_refused  \x1b[2J@else.test  new           perimeter_denied  1         r4       -
newly_refused  bo@else.test       new           perimeter_denied  2         r3       -
undecidable    ann@example.com    finance-only  -                 1         r0       needs authn.groups, which the record lacks

Requests: 3 newly refused, 0 newly allowed, 1 undecidable, 1 unchanged, 0 skipped.
`
	if out.String() != want {
		t.Errorf("got\n%s", &out)
	}
}

func TestCandidateForAnotherURL(t *testing.T) {
	if _, err := dryrun.NewReplay(parse(t, base), parse(t, edited("/v1", "/v2"))); err == nil || !strings.Contains(err.Error(), "the same url") {
		t.Errorf("got %v", err)
	}
}
