package e2e

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/testkit"
	"kacls/internal/testkit/browser"
	"kacls/internal/testkit/site"
)

func TestConsoleShowsAMassOpeningInABrowser(t *testing.T) {
	t.Parallel()
	const robbed, odd = "o'neil+a&b=c@example.com", markup + "@example.com"
	c := site.NewConsole(t, "http://ADDRESS", "")
	b := consoleTab{t, browser.Start(t, nil, nil), c.ConsoleURL}
	c.Start(t, c.YAML(site.ConsoleSettings{Admins: site.ApprovalRequired, Rest: "limits: [{name: mass, resources: 3, per: 10m, action: refuse}]\n"}))
	testkit.Check(t, chromedp.Do(b.ctx, chromedp.EmulateViewport(375, 700)))
	var blobs [][]byte
	for n := range 4 {
		blobs = append(blobs, c.Wrap(t, fmt.Sprint(site.Doc, n), site.DataKey))
	}
	open := func(user string, n int) protocol.Code {
		return c.MustPost(t, "unwrap", c.Tokens(user, token.RoleReader, fmt.Sprint(site.Doc, n)).With("wrapped_key", blobs[n])).Refusal()
	}
	got := []protocol.Code{open(odd, 0), open(robbed, 0), open(robbed, 0), open(robbed, 1), open(robbed, 2), open(robbed, 3)}
	if !slices.Equal(got, []protocol.Code{"", "", "", "", "", protocol.LimitExceeded}) {
		t.Fatalf("got the refusals %q", got)
	}
	within := func(selector string, texts ...string) {
		t.Helper()
		part := browser.Evaluate[string](b.ctx, t, fmt.Sprintf("document.querySelector(%q).innerText", selector))
		for _, text := range texts {
			if !strings.Contains(strings.Join(strings.Fields(part), " "), text) {
				t.Errorf("%s lacks %q:\n%s", selector, text, part)
			}
		}
	}

	b.signIn(http.StatusOK, site.Admin)
	testkit.Eventually(t, "the overview has the limit and the users", func() bool { return b.open("/").has("#limits li") && b.has("#busiest li") })
	within("#busiest", robbed+" 5 requests 3 documents "+site.Alice+" 4 requests 4 documents "+odd+" 1 request 1 document")
	within("#limits", robbed+" mass", "went past 3 documents")
	b.press(http.StatusOK, "#busiest li:last-child a").shows(odd, "1 allowed")
	b.open("/").press(http.StatusOK, "#limits li a").shows(robbed, "4 allowed", "1 refused")
	b.press(http.StatusOK, `.switch a[href*="7d"]`).shows(robbed, "4 allowed", "in 6 hours")
	within("#addresses", "opened or saved: 3", "127.0.0.1")
	within("#opened", site.Doc+"0", site.Doc+"2")
	if strings.Contains(b.text(), site.Doc+"3") {
		t.Error("the document that was refused is shown as opened")
	}
	b.press(http.StatusOK, "#block button", "#block [name=reason]", markup).shows("Blocked.")
	if code := open(robbed, 0); code != protocol.UserBlocked {
		t.Errorf("after the block, the user gets %q", code)
	}
	if b.press(http.StatusOK, `.rows a[href^="/user"]`).shows(robbed, "blocked", "by "+site.Admin+": "+markup, "4 allowed", "2 refused").has("#block") {
		t.Error("a blocked user can be blocked")
	}
	b.open("/keys")
	within(`[data-label="Documents"]`, "4")
	b.open("/rules").shows("3 documents or messages in 10m")
}

func TestConsoleShowsAWaitingApprovalAndRecordsNoReading(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{Admins: site.ApprovalRequired})
	asker, approver, auditor := c.SignedIn(t, site.Admin), c.SignedIn(t, site.Approver), c.SignedIn(t, site.Auditor)
	wantBanner := func(v *site.Visitor, want ...string) {
		t.Helper()
		for _, path := range consolePaths {
			if got := v.Get(t, path).Want(t, http.StatusOK).All(`id="waiting"><a [^>]*>(.*)</p>`); !slices.Equal(got, want) {
				t.Errorf("%s says %q, want %q", path, got, want)
			}
		}
	}
	id := asker.AskForGrant(t)
	wantBanner(asker, "A takeout waits for approval.</a>")
	wantBanner(auditor, "A takeout waits for approval.</a>")
	wantBanner(approver, "A takeout waits for approval.</a> You can approve or decline.")
	approver.Submit(t, "/takeout/approve", "id", id).Want(t, http.StatusSeeOther)
	wantBanner(approver)

	testkit.Eventually(t, "the doctor has run", func() bool { return strings.Contains(auditor.Get(t, "/").Body, "the latest record was written") })
	var recorded []protocol.Operation
	for _, e := range c.Records(t) {
		if recorded != nil || e.Operation == protocol.ConsoleSignIn {
			recorded = append(recorded, e.Operation)
		}
		if e.Operation == protocol.AuditProbe {
			t.Error("the console's doctor left a record")
		}
	}
	in, begun := protocol.ConsoleSignIn, protocol.ChangeBegun
	if !slices.Equal(recorded, []protocol.Operation{in, in, in, begun, protocol.TakeoutRequest, begun, protocol.TakeoutApprove}) {
		t.Errorf("the log has %v, want the sign-ins and changes alone", recorded)
	}
}

func TestConsoleUserPage(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{})
	v, d := c.SignedIn(t, site.Auditor), c.Open(t)
	record := func(times int, from string) {
		var all sync.WaitGroup
		for range times {
			all.Go(func() {
				r := audit.Record{Operation: protocol.Unwrap, User: site.Bob, ResourceName: site.Doc, KeyVersion: 1, ClientIP: netip.MustParseAddr(from)}
				if err := d.Record(r); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
	}
	record(1, "192.0.2.1")
	record(2, "2001:db8::1")
	c.SignedIn(t, site.Admin).Submit(t, "/blocks", "user", site.Bob, "reason", "stolen").Want(t, http.StatusSeeOther)
	path := "/user?user=" + url.QueryEscape(" "+strings.ToUpper(site.Bob))
	page := v.Get(t, path).Want(t, http.StatusOK, "<b>3</b> allowed", ">blocked<")
	if from := page.All(`client_ip=[^>]*>([^<]+)`); !slices.Equal(from, []string{"2001:db8::1", "192.0.2.1"}) || strings.Contains(page.Body, "partial") {
		t.Errorf("got the addresses %q, want the user's own and no reservation:\n%s", from, page.Body)
	}
	for range 10 {
		record(500, "192.0.2.1")
	}
	v.Get(t, path).Want(t, http.StatusOK, "These counts are partial", "<b>5,000</b> allowed")

	if strings.Contains(v.Get(t, "/user?user="+site.Alice).Want(t, http.StatusOK, "No request in this time", "Not blocked").Body, `id="block"`) {
		t.Error("an auditor is offered the Block button")
	}
	v.Get(t, "/user").Want(t, http.StatusOK, "Address of the user")
	v.Get(t, "/user?user=bob").Want(t, http.StatusBadRequest, "not an e-mail address")
}

func TestConsoleShowsTheConfigurationsWarnings(t *testing.T) {
	t.Parallel()
	c := site.NewConsole(t, "http://ADDRESS", "")
	c.Start(t, strings.Replace(c.YAML(site.ConsoleSettings{}), ", audiences: ["+site.DecrypterClient.ID+"]}", "}", 1))
	c.SignedIn(t, site.Admin).Get(t, "/rules").Want(t, http.StatusOK, "<code>admins.audiences</code>: missing", "<code>audiences: []</code>")
}
