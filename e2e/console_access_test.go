package e2e

import (
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"kacls/internal/base/address"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

var (
	consolePaths = []string{"/", "/?span=7d", "/audit", "/user?user=" + site.Alice, "/keys", "/rules", "/blocks", "/takeout"}
	consoleActs  = []string{"/blocks", "/blocks/lift", "/takeout", "/takeout/approve", "/takeout/end"}
)

func TestConsoleGuardsItsForms(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{Admins: site.ApprovalRequired})
	v, other, reader := c.SignedIn(t, site.Admin), c.SignedIn(t, site.Approver), c.SignedIn(t, site.Auditor)
	other.Submit(t, "/blocks", "user", site.Bob, "reason", "stays").Want(t, http.StatusSeeOther)
	id := other.AskForGrant(t)
	// Each act would succeed with this form.
	form := []string{"user", site.Bob, "reason", "why", "duration", "1h", "max_keys", "1", "id", id}
	before := len(c.Found(t, auditlog.Query{Outcomes: []audit.Outcome{audit.Allowed}, Operations: consoleOperations}))

	for _, path := range append([]string{"/signout"}, consoleActs...) {
		for _, token := range []string{"", "wrong", other.CSRF} {
			forged := v.At(c)
			forged.CSRF = token
			forged.Submit(t, path, form...).Want(t, http.StatusForbidden, "did not come from this console")
		}
		for _, header := range []http.Header{
			{"Origin": {"https://other.example"}}, {"Origin": {"null"}}, {"Origin": {"http://" + c.Address}},
			{"Sec-Fetch-Site": {"cross-site"}}, {"Sec-Fetch-Site": {"same-site"}},
		} {
			foreign := v.At(c)
			foreign.Header = header
			foreign.Submit(t, path, form...).Want(t, http.StatusForbidden, "did not come from this console")
		}
		c.Stranger().Submit(t, path, form...).Want(t, http.StatusUnauthorized)
	}
	for _, path := range consoleActs {
		reader.Submit(t, path, form...).Want(t, http.StatusForbidden, "Auditors can only read")
	}
	if refused := c.Found(t, auditlog.Query{Users: []address.Email{site.Auditor}, Refusals: []protocol.Code{protocol.NotAdmin}}); len(refused) != len(consoleActs) {
		t.Errorf("the auditor's attempts left the records %+v", refused)
	}

	for says, fields := range map[string][]string{
		"either a user or a resource": {"user", site.Bob, "resource", site.Doc, "reason", "why"},
		"not one person's address":    {"user", "*@example.com", "reason", "why"},
		"Give a reason":               {"user", site.Alice, "reason", " "},
		"lock yourself out":           {"user", strings.ToUpper(site.Admin), "reason", "why"},
	} {
		v.Submit(t, "/blocks", fields...).Want(t, http.StatusBadRequest, says, `value="`+fields[1]+`"`)
	}
	v.Submit(t, "/blocks/lift", "user", site.Alice, "reason", "why").Want(t, http.StatusBadRequest, "is not blocked")
	for says, fields := range map[string][]string{
		"Say why":                {"reason", " "},
		"like 30m":               {"duration", "4"},
		"30 days":                {"duration", "31d"},
		"digits alone":           {"max_keys", "1,000"},
		"covers 1 to":            {"max_keys", "0"},
		"as the audit log does":  {"resources", "https://docs.example/document/1"},
		"1000 resources at most": {"resources", strings.Repeat("r\n", 1001)},
		"128 KiB":                {"resources", strings.Repeat(strings.Repeat("\x01", 512)+"\n", 400)},
	} {
		v.Submit(t, "/takeout", append([]string{"reason", "why", "duration", "90m", "max_keys", "1"}, fields...)...).Want(t, http.StatusBadRequest, says)
	}
	v.Submit(t, "/takeout", "reason", strings.Repeat("r", 1<<20)).Want(t, http.StatusBadRequest, "over 1 MiB")
	v.Submit(t, "/takeout/approve", "id", "unknown").Want(t, http.StatusBadRequest, "no such grant")
	if after := c.Found(t, auditlog.Query{Outcomes: []audit.Outcome{audit.Allowed}, Operations: consoleOperations}); len(after) != before {
		t.Fatalf("a refused form acted: %+v", after[before:])
	}

	v.Header = http.Header{"Origin": {c.ConsoleURL}}
	for _, path := range consoleActs {
		v.Submit(t, path, form...).Want(t, http.StatusSeeOther)
	}
	v.Submit(t, "/blocks", "resource", "a-bare-id", "reason", "why").Want(t, http.StatusSeeOther)
	v.Get(t, "/blocks").Want(t, http.StatusOK, "may match nothing")
	// The longest request, at its worst for escaping, leaves a record that can be read.
	v.AskForGrant(t, "resources", strings.Repeat(strings.Repeat("\x01", 512)+"\n", 256))
	c.WantLogVerifies(t)
}

var consoleOperations = []protocol.Operation{protocol.BlockAdd, protocol.BlockRemove, protocol.TakeoutRequest, protocol.TakeoutApprove, protocol.TakeoutEnd}

func TestConsoleRoleEndsAtOnce(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{})
	v, second, reader := c.SignedIn(t, site.Admin), c.SignedIn(t, site.Approver), c.SignedIn(t, site.Auditor)
	reloads := 0
	reload := func(extra string) {
		c.Configure(t, extra)
		testkit.Check(t, c.Server.Cmd.Process.Signal(syscall.SIGHUP))
		reloads++
		testkit.Eventually(t, "it reloads", func() bool { return strings.Count(c.Server.Output(), "msg=reloaded") == reloads })
	}

	v.Submit(t, "/blocks", "user", site.Approver, "reason", "stolen laptop").Want(t, http.StatusSeeOther)
	second.At(c).Submit(t, "/blocks/lift", "user", site.Approver, "reason", "me").Want(t, http.StatusForbidden, "cannot use this console")
	c.Stranger().SignIn(t, site.Approver).Want(t, http.StatusForbidden, "cannot use this console")
	v.Submit(t, "/blocks/lift", "user", site.Approver, "reason", "found").Want(t, http.StatusSeeOther)
	second.Get(t, "/audit").Want(t, http.StatusOK)

	// The approver becomes the auditor, and the auditor nobody.
	yaml := c.YAML(site.ConsoleSettings{})
	reload(strings.NewReplacer(site.Approver, site.Bob, site.Auditor, site.Approver).Replace(yaml))
	second.Submit(t, "/blocks", "user", site.Alice, "reason", "why").Want(t, http.StatusForbidden, "Auditors can only read")
	reader.Get(t, "/audit.csv").Want(t, http.StatusForbidden, "cannot use this console")

	withoutConsole, _, _ := strings.Cut(yaml, "console: ")
	for _, changed := range []string{strings.Replace(yaml, "identity_provider: staff", "identity_provider: corp", 1), withoutConsole} {
		reload(changed)
		v.At(c).Get(t, "/audit").Want(t, http.StatusForbidden, "cannot use this console")
	}

	c.RestartWith(t, withoutConsole)
	if conn, err := net.Dial("tcp", c.Listen); err == nil || strings.Contains(c.Server.Output(), "the console is on") {
		t.Errorf("without its settings the console is on: %v\n%s", conn, c.Server.Output())
	}
}

func TestConsoleKeepsTenantsApart(t *testing.T) {
	t.Parallel()
	a := site.NewConsole(t, "http://ADDRESS/a", "")
	b := site.NewConsole(t, "http://"+a.Listen+"/b", "")
	b.Listen, b.Dir, a.Dir = a.Listen, a.Path("b"), a.Path("a")
	for _, c := range []*site.Console{a, b} {
		c.Configure(t, c.YAML(site.ConsoleSettings{}))
		c.Run(t, "keys", "init")
	}
	a.Serve(t, "--tenants", a.Path(".."))
	inA, inB := a.SignedIn(t, site.Admin), b.SignedIn(t, site.Admin)
	inA.Submit(t, "/blocks", "user", site.Bob, "reason", "in the first").Want(t, http.StatusSeeOther)
	inA.Get(t, "/audit").Want(t, http.StatusOK, "in the first")
	for _, path := range consolePaths {
		if strings.Contains(inB.Get(t, path).Want(t, http.StatusOK).Body, "in the first") {
			t.Errorf("%s shows the other tenant's block", path)
		}
	}

	inA.At(b).WantSignedOut(t)
	nameA, _ := inA.OnlyCookie(t)
	nameB, _ := inB.OnlyCookie(t)
	inB.Cookies[nameB] = inA.Cookies[nameA]
	inB.WantSignedOut(t)
}
