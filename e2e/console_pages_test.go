package e2e

import (
	"encoding/csv"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestConsolePages(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{Rest: "perimeters: [{name: only-bob, require: 'user == \"" + site.Bob + "\"', operations: [unwrap], mode: log}]\n"})
	v := c.SignedIn(t, site.Auditor)
	const formula, opened = `=HYPERLINK("x"),é`, 104
	blob := c.Wrap(t, site.Doc, site.DataKey)
	var ids []string
	for range opened {
		ids = append(ids, c.MustPost(t, "unwrap", c.Tokens(site.Alice, token.RoleReader, site.Doc).With("wrapped_key", blob).With("reason", formula)).RequestID())
	}
	refused := c.Unwrap(t, site.Doc+"2", blob)
	filter := url.Values{"resource": {site.Doc}, "operation": {"unwrap"}}.Encode()

	t.Run("totals", func(t *testing.T) {
		v.Get(t, "/").Want(t, http.StatusOK, fmt.Sprintf("<b>%d</b> allowed", opened+1), "<b>1</b> refused", "<code>resource_mismatch</code>")
		v.Get(t, "/rules").Want(t, http.StatusOK, "only-bob", fmt.Sprintf("<b>%d</b> in the last 7 days", opened))
		v.Get(t, "/keys").Want(t, http.StatusOK, ">primary<", "no backup")
		testkit.Eventually(t, "the doctor has run", func() bool { return strings.Contains(v.Get(t, "/").Body, "key version 1 is in no backup") })
	})

	t.Run("paging", func(t *testing.T) {
		var shown []string
		var sizes []int
		for next := []string{"/audit?" + filter}; next != nil; {
			page := v.Get(t, next[0]).Want(t, http.StatusOK)
			rows := page.All(`request_id=(\w+)`)
			shown, sizes, next = append(shown, rows...), append(sizes, len(rows)), page.All(`rel="next" href="([^"]+)"`)
			// What comes in meanwhile moves no page.
			c.Wrap(t, site.Doc, site.DataKey)
		}
		if slices.Reverse(shown); !slices.Equal(shown, ids) || !slices.Equal(sizes, []int{50, 50, 4}) {
			t.Errorf("pages of %v rows show %v, want %v", sizes, shown, ids)
		}
	})

	t.Run("export", func(t *testing.T) {
		file := v.Get(t, v.Get(t, "/audit?"+filter).All(`href="([^"]+)">Export`)[0]).Want(t, http.StatusOK)
		text, marked := strings.CutPrefix(file.Body, "\ufeff")
		rows, err := csv.NewReader(strings.NewReader(text)).ReadAll()
		testkit.Check(t, err)
		if !marked || len(rows) != opened+1 || !strings.HasPrefix(file.Header.Get("Content-Disposition"), "attachment") {
			t.Fatalf("got %d rows and the header %v", len(rows), file.Header)
		}
		for i, row := range rows[1:] {
			if row[slices.Index(rows[0], "request_id")] != ids[i] || row[slices.Index(rows[0], "reason")] != "'"+formula {
				t.Fatalf("row %d is %q", i, row)
			}
		}
		if records := c.Found(t, auditlog.Query{Operations: []protocol.Operation{protocol.ConsoleExport}}); len(records) != 1 || records[0].Actor != site.Auditor || records[0].Detail != filter {
			t.Errorf("the export left the records %+v", records)
		}
	})

	t.Run("filters", func(t *testing.T) {
		for _, query := range []string{"outcome=refused", "refusal=resource_mismatch&since=1h", "user=+ALICE@example.com&resource=" + site.Doc + "2"} {
			if got := v.Get(t, "/audit?"+query).All(`request_id=(\w+)`); !slices.Equal(got, []string{refused.RequestID()}) {
				t.Errorf("%s finds %v", query, got)
			}
		}
		v.Get(t, "/audit?until=2001-01-01").Want(t, http.StatusOK, "No record matches")
		v.Get(t, "/audit?request_id=0").Want(t, http.StatusOK, "No record has this id")
		v.Get(t, "/audit?since=soon").Want(t, http.StatusBadRequest, `"soon" is not a time`)
		v.Get(t, "/audit.csv?operation=unwarp").Want(t, http.StatusBadRequest, "did you mean unwrap?")
	})

	t.Run("strangers", func(t *testing.T) {
		for _, path := range append([]string{"/audit.csv"}, consolePaths...) {
			if to := c.Stranger().Get(t, path).Location(t); !strings.HasPrefix(to.String(), c.Provider.Issuer+"/") {
				t.Errorf("%s leads a stranger to %s", path, to)
			}
		}
		for path, status := range map[string]int{"/static/style.css": 200, "/static/icon.svg": 200, "/static/none": 404, "/static/": 404, "/static/..%2Fpages%2Faudit.html": 404, "/v1/status": 404} {
			c.Stranger().Get(t, path).Want(t, status)
		}
		c.Stranger().Request(t, http.MethodDelete, c.ConsoleURL+"/blocks", "").Want(t, http.StatusNotFound)
	})

	t.Run("never on the public listener", func(t *testing.T) {
		for _, path := range append([]string{"/signin", "/static/style.css", "/v1/audit"}, consolePaths...) {
			request, err := http.NewRequest(http.MethodGet, "http://"+c.Address+path, nil)
			testkit.Check(t, err)
			request.Host = c.Listen
			v.AddCookies(request)
			reply, err := c.Do(request)
			testkit.Check(t, err)
			site.WantRefused(t, reply, http.StatusNotFound, protocol.MethodUnknown)
		}
	})
}

func TestDemoServesTheConsole(t *testing.T) {
	t.Parallel()
	s := &site.Site{Dir: t.TempDir()}
	s.Env = []string{"TMPDIR=" + s.Dir}
	demo := site.Launch(t, s.Command(t, "demo"))
	demo.WaitFor(t, "Press Ctrl-C")
	listen := regexp.MustCompile(`console: http://(\S+)`).FindStringSubmatch(demo.Output())[1]
	c := &site.Console{ConsoleURL: "http://" + listen, Listen: listen}

	signIn := func(email string) (*site.Visitor, site.Page) {
		v := c.Stranger()
		chooser := v.Get(t, "/").Location(t)
		offered := fetchSandboxPage(t, chooser.String()).Want(t, http.StatusOK).All(`href="([^"]+)"><b>` + email)
		choice, err := chooser.Parse(strings.Join(offered, ""))
		testkit.Check(t, err)
		return v, v.ComeBack(t, fetchSandboxPage(t, choice.String()).Location(t).Query())
	}
	_, page := signIn("reader@example.com")
	page.Want(t, http.StatusForbidden, "cannot use this console")
	for email, role := range map[string]string{"admin@example.com": "admin", "security@example.com": "admin", "auditor@example.com": "auditor"} {
		v, _ := signIn(email)
		v.Get(t, "/").Want(t, http.StatusOK, ">"+role+"<", "<b>11</b> refused", "A takeout waits", "approval_required", "limit_exceeded")
		v.Get(t, "/user?user=support@example.com").Want(t, http.StatusOK, "203.0.113.66", "192.0.2.14", "<b>5</b> refused")
	}
}

func fetchSandboxPage(t *testing.T, target string) site.Page {
	t.Helper()
	request, err := http.NewRequest(http.MethodGet, target, nil)
	testkit.Check(t, err)
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	testkit.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	testkit.Check(t, err)
	return site.Page{Status: response.StatusCode, Header: response.Header, Body: string(body)}
}
