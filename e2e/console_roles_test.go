package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestRespondersAndGrantHolders(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{Admins: site.ApprovalRequired, Console: ", responders: [" + site.Alice + "]"})
	tool := newTakeoutTool(t, c)
	requester, approver, responder := c.SignedIn(t, site.Admin), c.SignedIn(t, site.Approver), c.SignedIn(t, site.Alice)
	grant := requester.AskForGrant(t, "resources", "https://docs.google.com/document/d/doc/edit")

	// A responder has no part in a takeout.
	for _, path := range []string{"/takeout", "/takeout/approve", "/takeout/end"} {
		responder.Submit(t, path, "id", grant, "reason", "r", "duration", "1h", "max_keys", "1").Want(t, http.StatusForbidden, "Responders can only")
	}
	asResponder := tool
	asResponder.token = c.Provider.IDToken(t, site.DecrypterClient, site.Alice)
	asResponder.wantWithheld(t, protocol.NotAdmin, releasingMethods...)
	decide(t, approver, "approve", grant)
	tool.wantReleased(t, grant, "privilegedunwrap")

	// Whoever holds a grant cannot lock out those who could stop it, by any address.
	for _, user := range []string{site.Auditor, site.Alice, "another-address@example.com"} {
		requester.Submit(t, "/blocks", "user", user, "reason", "r").Want(t, http.StatusBadRequest, "takeout grant "+grant)
	}
	requester.Submit(t, "/blocks", "resource", "//other", "reason", "r").Want(t, http.StatusSeeOther)

	responder.Submit(t, "/blocks", "user", site.Approver, "reason", "lost laptop").Want(t, http.StatusSeeOther)
	if page := responder.Get(t, "/blocks").Want(t, http.StatusOK, "Add a block", "lost laptop"); strings.Contains(page.Body, "/blocks/lift") {
		t.Error("a responder is offered a lift")
	}
	responder.Submit(t, "/blocks/lift", "user", site.Approver, "reason", "r").Want(t, http.StatusForbidden)
	requester.Submit(t, "/blocks/lift", "user", site.Approver, "reason", "r").Want(t, http.StatusBadRequest, "end it first")
	tool.wantWithheld(t, protocol.ApprovalRequired, "privilegedunwrap")

	decide(t, requester, "end", grant)
	requester.Submit(t, "/blocks/lift", "user", site.Approver, "reason", "found").Want(t, http.StatusSeeOther)
	tool.wantWithheld(t, protocol.ApprovalRequired, "privilegedunwrap")
	if refused := c.Found(t, auditlog.Query{Operations: []protocol.Operation{protocol.BlockAdd, protocol.BlockRemove}, Outcomes: []audit.Outcome{audit.Refused}}); len(refused) != 5 {
		t.Errorf("the log has the refusals %+v", refused)
	}
}

func TestSignOutEndsCopiesOfTheCookie(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{})
	other := *c
	other.Listen = testkit.FreeAddress(t)
	c.Write(t, "other.yaml", c.Config(c.URL)+other.YAML(site.ConsoleSettings{Rest: "listen: " + testkit.FreeAddress(t) + "\n"}))
	site.Launch(t, c.Command(t, "serve", "--config", "other.yaml")).WaitFor(t, "msg=serving")

	colleague, older := c.SignedIn(t, site.Approver), ""
	for range 2 {
		owner := c.SignedIn(t, site.Admin)
		here, there := owner.At(c), owner.At(&other)
		there.Get(t, "/keys").Want(t, http.StatusOK)
		owner.Submit(t, "/signout").Want(t, http.StatusSeeOther)
		there.Submit(t, "/blocks", "user", site.Bob, "reason", "r").Want(t, http.StatusUnauthorized)
		there.WantSignedOut(t)

		// A store that goes back brings no session with it.
		if older == "" {
			older = c.ContentOf(t, "data/sign-outs.json")
		}
		c.Write(t, "data/sign-outs.json", older)
		here.WantSignedOut(t)
	}
	colleague.At(&other).Get(t, "/keys").Want(t, http.StatusOK)
}

func TestSignOuts2StayReadable(t *testing.T) {
	t.Parallel()
	c := site.NewConsole(t, "http://ADDRESS", "")
	c.Thaw(t, "format1")
	c.Configure(t, c.YAML(site.ConsoleSettings{}))
	c.Serve(t)
	admin, approver := c.SignedIn(t, site.Admin), c.SignedIn(t, site.Approver)
	frozen, err := os.ReadFile("testdata/signouts2/sign-outs.json")
	testkit.Check(t, err)
	c.Write(t, "data/sign-outs.json", string(frozen))
	admin.WantSignedOut(t)
	approver.Get(t, "/keys").Want(t, http.StatusOK)
}
