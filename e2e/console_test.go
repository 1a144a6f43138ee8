package e2e

import (
	"encoding/csv"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"kacls/internal/audit"
	"kacls/internal/operation"
	"kacls/internal/refusal"
	"kacls/internal/testenv"
	"kacls/internal/token"
)

var (
	consolePaths = []string{"/", "/?span=7d", "/audit", "/keys", "/rules", "/blocks", "/takeout"}
	consoleActs  = []string{"/blocks", "/blocks/lift", "/takeout", "/takeout/approve", "/takeout/end"}
)

func TestConsoleGuardsItsForms(t *testing.T) {
	t.Parallel()
	c := startConsole(t, consoleSettings{admins: approvalRequired})
	v, other, reader := c.signedIn(t, admin), c.signedIn(t, approver), c.signedIn(t, auditor)
	other.submit(t, "/blocks", "user", bob, "reason", "stays").want(t, http.StatusSeeOther)
	id := other.ask(t)
	// Each act would succeed with this form.
	form := []string{"user", bob, "reason", "why", "duration", "1h", "max_keys", "1", "id", id}
	before := len(c.found(t, audit.Query{Outcome: audit.Allowed, Operations: consoleOperations}))

	for _, path := range append([]string{"/signout"}, consoleActs...) {
		for _, token := range []string{"", "wrong", other.csrf} {
			forged := v.at(c)
			forged.csrf = token
			forged.submit(t, path, form...).want(t, http.StatusForbidden, "did not come from this console")
		}
		for _, header := range []http.Header{
			{"Origin": {"https://other.example"}}, {"Origin": {"null"}}, {"Origin": {"http://" + c.address}},
			{"Sec-Fetch-Site": {"cross-site"}}, {"Sec-Fetch-Site": {"same-site"}},
		} {
			foreign := v.at(c)
			foreign.header = header
			foreign.submit(t, path, form...).want(t, http.StatusForbidden, "did not come from this console")
		}
		c.stranger().submit(t, path, form...).want(t, http.StatusUnauthorized)
	}
	for _, path := range consoleActs {
		reader.submit(t, path, form...).want(t, http.StatusForbidden, "Auditors can only read")
	}
	if refused := c.found(t, audit.Query{User: auditor, Refusal: refusal.NotAdmin}); len(refused) != len(consoleActs) {
		t.Errorf("the auditor's attempts left the records %+v", refused)
	}

	for says, fields := range map[string][]string{
		"either a user or a resource": {"user", bob, "resource", doc, "reason", "why"},
		"not one person's address":    {"user", "*@example.com", "reason", "why"},
		"Give a reason":               {"user", alice, "reason", " "},
		"lock yourself out":           {"user", strings.ToUpper(admin), "reason", "why"},
	} {
		v.submit(t, "/blocks", fields...).want(t, http.StatusBadRequest, says, `value="`+fields[1]+`"`)
	}
	v.submit(t, "/blocks/lift", "user", alice, "reason", "why").want(t, http.StatusBadRequest, "is not blocked")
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
		v.submit(t, "/takeout", append([]string{"reason", "why", "duration", "90m", "max_keys", "1"}, fields...)...).want(t, http.StatusBadRequest, says)
	}
	v.submit(t, "/takeout", "reason", strings.Repeat("r", 1<<20)).want(t, http.StatusBadRequest, "over 1 MiB")
	v.submit(t, "/takeout/approve", "id", "unknown").want(t, http.StatusBadRequest, "no such grant")
	if after := c.found(t, audit.Query{Outcome: audit.Allowed, Operations: consoleOperations}); len(after) != before {
		t.Fatalf("a refused form acted: %+v", after[before:])
	}

	v.header = http.Header{"Origin": {c.url}}
	for _, path := range consoleActs {
		v.submit(t, path, form...).want(t, http.StatusSeeOther)
	}
	// The longest request, at its worst for escaping, leaves a record that can be read.
	v.ask(t, "resources", strings.Repeat(strings.Repeat("\x01", 512)+"\n", 256))
	c.wantLogVerifies(t)
}

var consoleOperations = []operation.Name{operation.BlockAdd, operation.BlockRemove, operation.TakeoutRequest, operation.TakeoutApprove, operation.TakeoutEnd}

func TestConsoleRoleEndsAtOnce(t *testing.T) {
	t.Parallel()
	c := startConsole(t, consoleSettings{})
	v, second, reader := c.signedIn(t, admin), c.signedIn(t, approver), c.signedIn(t, auditor)
	reloads := 0
	reload := func(extra string) {
		c.configure(t, extra)
		check(t, c.server.cmd.Process.Signal(syscall.SIGHUP))
		reloads++
		testenv.Eventually(t, "it reloads", func() bool { return strings.Count(c.server.output(), "msg=reloaded") == reloads })
	}

	v.submit(t, "/blocks", "user", approver, "reason", "stolen laptop").want(t, http.StatusSeeOther)
	second.at(c).submit(t, "/blocks/lift", "user", approver, "reason", "me").want(t, http.StatusForbidden, "cannot use this console")
	c.stranger().signIn(t, approver).want(t, http.StatusForbidden, "cannot use this console")
	v.submit(t, "/blocks/lift", "user", approver, "reason", "found").want(t, http.StatusSeeOther)
	second.get(t, "/audit").want(t, http.StatusOK)

	// The approver becomes the auditor, and the auditor nobody.
	yaml := c.yaml(consoleSettings{})
	reload(strings.NewReplacer(approver, bob, auditor, approver).Replace(yaml))
	second.submit(t, "/blocks", "user", alice, "reason", "why").want(t, http.StatusForbidden, "Auditors can only read")
	reader.get(t, "/audit.csv").want(t, http.StatusForbidden, "cannot use this console")

	withoutConsole, _, _ := strings.Cut(yaml, "console: ")
	for _, changed := range []string{strings.Replace(yaml, "identity_provider: staff", "identity_provider: corp", 1), withoutConsole} {
		reload(changed)
		v.at(c).get(t, "/audit").want(t, http.StatusForbidden, "cannot use this console")
	}

	c.restartWith(t, withoutConsole)
	if conn, err := net.Dial("tcp", c.listen); err == nil || strings.Contains(c.server.output(), "the console is on") {
		t.Errorf("without its settings the console is on: %v\n%s", conn, c.server.output())
	}
}

func TestConsolePages(t *testing.T) {
	t.Parallel()
	c := startConsole(t, consoleSettings{rest: "perimeters: [{name: only-bob, require: 'user == \"" + bob + "\"', operations: [unwrap], mode: log}]\n"})
	v := c.signedIn(t, auditor)
	const formula, opened = `=HYPERLINK("x"),é`, 104
	blob := c.wrap(t, doc, dataKey)
	var ids []string
	for range opened {
		ids = append(ids, c.post(t, "unwrap", c.tokens(alice, token.RoleReader, doc).With("wrapped_key", blob).With("reason", formula)).RequestID())
	}
	refused := c.unwrap(t, doc+"2", blob)
	filter := url.Values{"resource": {doc}, "operation": {"unwrap"}}.Encode()

	t.Run("totals", func(t *testing.T) {
		v.get(t, "/").want(t, http.StatusOK, fmt.Sprintf("<b>%d</b> allowed", opened+1), "<b>1</b> refused", "<code>resource_mismatch</code>")
		v.get(t, "/rules").want(t, http.StatusOK, "only-bob", fmt.Sprintf("<b>%d</b> in the last 7 days", opened))
		v.get(t, "/keys").want(t, http.StatusOK, ">primary<", "no backup")
		testenv.Eventually(t, "the doctor has run", func() bool { return strings.Contains(v.get(t, "/").body, "key version 1 is in no backup") })
	})

	t.Run("paging", func(t *testing.T) {
		var shown []string
		var sizes []int
		for next := []string{"/audit?" + filter}; next != nil; {
			page := v.get(t, next[0]).want(t, http.StatusOK)
			rows := page.all(`request_id=(\w+)`)
			shown, sizes, next = append(shown, rows...), append(sizes, len(rows)), page.all(`rel="next" href="([^"]+)"`)
			// What comes in meanwhile moves no page.
			c.wrap(t, doc, dataKey)
		}
		if slices.Reverse(shown); !slices.Equal(shown, ids) || !slices.Equal(sizes, []int{50, 50, 4}) {
			t.Errorf("pages of %v rows show %v, want %v", sizes, shown, ids)
		}
	})

	t.Run("export", func(t *testing.T) {
		file := v.get(t, v.get(t, "/audit?"+filter).all(`href="([^"]+)">Export`)[0]).want(t, http.StatusOK)
		text, marked := strings.CutPrefix(file.body, "\ufeff")
		rows, err := csv.NewReader(strings.NewReader(text)).ReadAll()
		check(t, err)
		if !marked || len(rows) != opened+1 || !strings.HasPrefix(file.header.Get("Content-Disposition"), "attachment") {
			t.Fatalf("got %d rows and the header %v", len(rows), file.header)
		}
		for i, row := range rows[1:] {
			if row[slices.Index(rows[0], "request_id")] != ids[i] || row[slices.Index(rows[0], "reason")] != "'"+formula {
				t.Fatalf("row %d is %q", i, row)
			}
		}
		if records := c.found(t, audit.Query{Operations: []operation.Name{operation.ConsoleExport}}); len(records) != 1 || records[0].Actor != auditor || records[0].Detail != filter {
			t.Errorf("the export left the records %+v", records)
		}
	})

	t.Run("filters", func(t *testing.T) {
		for _, query := range []string{"outcome=refused", "refusal=resource_mismatch&since=1h", "user=+ALICE@example.com&resource=" + doc + "2"} {
			if got := v.get(t, "/audit?"+query).all(`request_id=(\w+)`); !slices.Equal(got, []string{refused.RequestID()}) {
				t.Errorf("%s finds %v", query, got)
			}
		}
		v.get(t, "/audit?until=2001-01-01").want(t, http.StatusOK, "No record matches")
		v.get(t, "/audit?request_id=0").want(t, http.StatusOK, "No record has this id")
		v.get(t, "/audit?since=soon").want(t, http.StatusBadRequest, `"soon" is not a time`)
		v.get(t, "/audit.csv?operation=unwarp").want(t, http.StatusBadRequest, "did you mean unwrap?")
	})

	t.Run("strangers", func(t *testing.T) {
		for _, path := range append([]string{"/audit.csv"}, consolePaths...) {
			if to := c.stranger().get(t, path).location(t); !strings.HasPrefix(to.String(), c.provider.Issuer+"/") {
				t.Errorf("%s leads a stranger to %s", path, to)
			}
		}
		for path, status := range map[string]int{"/static/style.css": 200, "/static/icon.svg": 200, "/static/none": 404, "/static/": 404, "/static/..%2Fpages%2Faudit.html": 404, "/v1/status": 404} {
			c.stranger().get(t, path).want(t, status)
		}
		c.stranger().request(t, http.MethodDelete, c.url+"/blocks", "").want(t, http.StatusNotFound)
	})

	t.Run("never on the public listener", func(t *testing.T) {
		for _, path := range append([]string{"/signin", "/static/style.css", "/v1/audit"}, consolePaths...) {
			request, err := http.NewRequest(http.MethodGet, "http://"+c.address+path, nil)
			check(t, err)
			request.Host = c.listen
			for name, value := range v.cookies {
				request.AddCookie(&http.Cookie{Name: name, Value: value})
			}
			reply, err := c.Do(request)
			check(t, err)
			wantRefused(t, reply, http.StatusNotFound, refusal.MethodUnknown)
		}
	})
}

func TestConsoleKeepsTenantsApart(t *testing.T) {
	t.Parallel()
	a := newConsoleSite(t, "http://ADDRESS/a", "")
	b := newConsoleSite(t, "http://"+a.listen+"/b", "")
	b.listen, b.dir, a.dir = a.listen, a.path("b"), a.path("a")
	for _, c := range []*consoleSite{a, b} {
		c.configure(t, c.yaml(consoleSettings{}))
		c.run(t, "keys", "init")
	}
	a.serve(t, "--tenants", a.path(".."))
	inA, inB := a.signedIn(t, admin), b.signedIn(t, admin)
	inA.submit(t, "/blocks", "user", bob, "reason", "in the first").want(t, http.StatusSeeOther)
	inA.get(t, "/audit").want(t, http.StatusOK, "in the first")
	for _, path := range consolePaths {
		if strings.Contains(inB.get(t, path).want(t, http.StatusOK).body, "in the first") {
			t.Errorf("%s shows the other tenant's block", path)
		}
	}

	inA.at(b).wantSignedOut(t)
	nameA, _ := inA.onlyCookie(t)
	nameB, _ := inB.onlyCookie(t)
	inB.cookies[nameB] = inA.cookies[nameA]
	inB.wantSignedOut(t)
}

func TestDemoServesTheConsole(t *testing.T) {
	t.Parallel()
	s := &site{dir: t.TempDir()}
	s.env = []string{"TMPDIR=" + s.dir}
	demo := launch(t, s.command(t, "demo"))
	demo.waitFor(t, "Press Ctrl-C")
	listen := regexp.MustCompile(`console: http://(\S+)`).FindStringSubmatch(demo.output())[1]
	c := &consoleSite{url: "http://" + listen, listen: listen}

	signIn := func(email string) (*visitor, consolePage) {
		v := c.stranger()
		chooser := v.get(t, "/").location(t)
		offered := fetchSandboxPage(t, chooser.String()).want(t, http.StatusOK).all(`href="([^"]+)"><b>` + email)
		choice, err := chooser.Parse(strings.Join(offered, ""))
		check(t, err)
		return v, v.comeBack(t, fetchSandboxPage(t, choice.String()).location(t).Query())
	}
	_, page := signIn("reader@example.com")
	page.want(t, http.StatusForbidden, "cannot use this console")
	for email, role := range map[string]string{"admin@example.com": "admin", "security@example.com": "admin", "auditor@example.com": "auditor"} {
		v, _ := signIn(email)
		v.get(t, "/").want(t, http.StatusOK, ">"+role+"<", "<b>6</b> refused", "approval_required")
	}
}

func fetchSandboxPage(t *testing.T, target string) consolePage {
	t.Helper()
	request, err := http.NewRequest(http.MethodGet, target, nil)
	check(t, err)
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	check(t, err)
	return consolePage{status: response.StatusCode, header: response.Header, body: string(body)}
}
