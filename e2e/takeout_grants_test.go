package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

var releasingMethods = []string{"privilegedunwrap", "takeout_unwrap", "privilegedprivatekeydecrypt"}

// decide approves or ends a grant.
func decide(t *testing.T, v *site.Visitor, act, id string) string {
	t.Helper()
	v.Submit(t, "/takeout/"+act, "id", id).Want(t, http.StatusSeeOther)
	return id
}

// takeoutTool calls the privileged methods with a token from the real provider.
type takeoutTool struct {
	*site.Site
	token string
	calls map[string]site.Call
}

// newTakeoutTool returns admin's, for doc and for a private key that alice owns.
func newTakeoutTool(t *testing.T, c *site.Console) takeoutTool {
	t.Helper()
	tool, key := takeoutTool{Site: c.Site, token: c.Provider.IDToken(t, site.DecrypterClient, site.Admin)}, site.ReadRSAKey(t, 2048)
	wrapped := c.MustPost(t, "wrapprivatekey", sandbox.Body{"authentication": tool.token, "private_key": key.PEM, "owners": []string{site.Alice}})
	site.WantAllowed(t, wrapped)
	tool.calls = c.GmailCalls(t, key, wrapped.WrappedPrivateKey)
	for _, method := range releasingMethods[:2] {
		tool.calls[method] = c.AdminCall(method, sandbox.Body{"resource_name": site.Doc, "wrapped_key": c.Wrap(t, site.Doc, site.DataKey)}, func(r sandbox.Reply) bool { return bytes.Equal(r.Key, site.DataKey) })
	}
	return tool
}

func (tool takeoutTool) body(method string) sandbox.Body {
	return tool.calls[method].Fields.With("authentication", tool.token)
}

// wantReleased checks the key of each method, and that its record names grant.
func (tool takeoutTool) wantReleased(t *testing.T, grant string, methods ...string) {
	t.Helper()
	for _, method := range methods {
		reply := tool.MustPost(t, method, tool.body(method))
		if site.WantAllowed(t, reply); !tool.calls[method].Answered(reply) || tool.Record(t, reply).Grant != grant {
			t.Fatalf("%s gives %s and the record %+v, want the key under the grant %q", method, reply.Text, tool.Record(t, reply), grant)
		}
	}
}

func (tool takeoutTool) wantWithheld(t *testing.T, code protocol.Code, methods ...string) {
	t.Helper()
	for _, method := range methods {
		if reply := tool.MustPost(t, method, tool.body(method)); reply.Refusal() != code || reply.Key != nil || reply.MessageKey != nil {
			t.Fatalf("%s gives %s, want %s", method, reply.Text, code)
		}
	}
}

func TestTakeoutNeedsAGrant(t *testing.T) {
	t.Parallel()
	c := site.NewConsole(t, "http://ADDRESS", "")
	peer := site.NewOtherService(t, c.Site, "peer", nil)
	c.Start(t, c.YAML(site.ConsoleSettings{Admins: site.ApprovalRequired, Rest: site.MigrationConfig(nil, []string{peer.URL})}))
	first, second, tool := c.SignedIn(t, site.Admin), c.SignedIn(t, site.Approver), newTakeoutTool(t, c)
	granted := func(t *testing.T, fields ...string) string {
		return decide(t, second, "approve", first.AskForGrant(t, fields...))
	}
	wantNone := func(t *testing.T) {
		t.Helper()
		tool.wantWithheld(t, protocol.ApprovalRequired, releasingMethods...)
	}

	t.Run("without one, only peers and imports pass", func(t *testing.T) {
		wantNone(t)
		site.WantKey(t, c.MustPost(t, "privilegedunwrap", tool.body("privilegedunwrap").With("authentication", peer.Keys.Sign(peer.Claims(c.URL, site.Doc)))), site.DataKey)
		site.WantAllowed(t, c.MustPost(t, "privilegedwrap", sandbox.Body{"authentication": tool.token, "resource_name": site.Doc, "key": site.DataKey}))
	})

	t.Run("from request to end", func(t *testing.T) {
		id := first.AskForGrant(t, "resources", site.Doc+"\r\n\r\n "+strings.ToUpper(site.Alice))
		wantNone(t)
		first.Submit(t, "/takeout/approve", "id", id).Want(t, http.StatusBadRequest, "Nobody approves their own request")
		wantNone(t)
		decide(t, second, "approve", id)
		tool.wantReleased(t, id, releasingMethods...)
		second.Submit(t, "/takeout/approve", "id", id).Want(t, http.StatusBadRequest, "active, not pending")
		decide(t, first, "end", id)
		wantNone(t)
		second.Submit(t, "/takeout/approve", "id", id).Want(t, http.StatusBadRequest, "ended, not pending")

		var steps []string
		for _, r := range c.Found(t, auditlog.Query{Operations: consoleOperations}) {
			if steps = append(steps, fmt.Sprint(r.Operation, " ", r.Outcome, " ", r.Actor)); r.Grant != id || !r.ClientIP.IsLoopback() ||
				r.Outcome == audit.Allowed && (r.Reason != "case 7" || !strings.Contains(r.Detail, "of 10 keys used, for 1h0m0s, of "+site.Doc)) {
				t.Errorf("got the record %+v", r.Record)
			}
		}
		if want := []string{
			"takeout.request allowed " + site.Admin, "takeout.approve refused " + site.Admin, "takeout.approve allowed " + site.Approver,
			"takeout.approve refused " + site.Approver, "takeout.end allowed " + site.Admin, "takeout.approve refused " + site.Approver,
		}; !slices.Equal(steps, want) {
			t.Errorf("got the steps %q, want %q", steps, want)
		}
	})

	t.Run("ended by the approver", func(t *testing.T) {
		id := granted(t)
		tool.wantReleased(t, id, releasingMethods...)
		decide(t, second, "end", id)
		wantNone(t)
	})

	t.Run("its approver is blocked", func(t *testing.T) {
		id := granted(t)
		first.Submit(t, "/blocks", "user", site.Approver, "reason", "stolen laptop").Want(t, http.StatusSeeOther)
		wantNone(t)
		first.Get(t, "/takeout").Want(t, http.StatusOK, ">suspended<", "It releases no key")
		// Not by the admin whom the grant serves.
		c.Run(t, "block", "remove", "--user", site.Approver)
		testkit.Eventually(t, "the grant resumes", func() bool { return !strings.Contains(first.Get(t, "/takeout").Body, ">suspended<") })
		tool.wantReleased(t, id, "privilegedunwrap")
		decide(t, first, "end", id)
	})

	t.Run("no request without its record", func(t *testing.T) {
		testkit.Check(t, os.Rename(c.Path("data/audit"), c.Path("away")))
		c.Write(t, "data/audit", "not a folder")
		first.Submit(t, "/takeout", "reason", "r", "duration", "1h", "max_keys", "1").Want(t, http.StatusServiceUnavailable)
		testkit.Check(t, errors.Join(os.Remove(c.Path("data/audit")), os.Rename(c.Path("away"), c.Path("data/audit"))))
		first.Get(t, "/takeout").Want(t, http.StatusOK, "No grant is active")
	})

	t.Run("a store that cannot be written is no mistake in the form", func(t *testing.T) {
		id := first.AskForGrant(t)
		form := []string{"user", site.Bob, "reason", "why", "duration", "1h", "max_keys", "1", "id", id}
		locks := []string{c.Path("data/.takeout.lock"), c.Path("data/.blocks.lock")}
		for _, lock := range locks {
			testkit.Check(t, errors.Join(os.RemoveAll(lock), os.Symlink(c.Path("gone/lock"), lock)))
		}
		for _, path := range consoleActs {
			if page := second.Submit(t, path, form...).Want(t, http.StatusServiceUnavailable, "may not have been made"); strings.Contains(page.Body, ".lock") {
				t.Errorf("%s shows the store's own error:\n%s", path, page.Body)
			}
		}
		testkit.Check(t, errors.Join(os.Remove(locks[0]), os.Remove(locks[1])))
		decide(t, first, "end", id)
	})

	t.Run("another admin's", func(t *testing.T) {
		id := decide(t, first, "approve", second.AskForGrant(t))
		wantNone(t)
		decide(t, first, "end", id)
	})

	t.Run("another resource", func(t *testing.T) {
		id := granted(t, "resources", site.Doc+"2\n"+site.Doc[:len(site.Doc)-1]+"\n"+site.Bob)
		wantNone(t)
		// The name that the grant covers does not open another file's blob.
		site.WantRefused(t, c.MustPost(t, "privilegedunwrap", tool.body("privilegedunwrap").With("resource_name", site.Doc+"2")), http.StatusForbidden, protocol.ResourceMismatch)
		first.Get(t, "/takeout").Want(t, http.StatusOK, "0 of 10 used")
		decide(t, first, "end", id)
	})

	t.Run("expired", func(t *testing.T) {
		granted(t, "duration", "1s")
		testkit.Eventually(t, "the grant expires", func() bool { return strings.Contains(first.Get(t, "/takeout").Body, ">expired<") })
		wantNone(t)
	})

	id := granted(t, "max_keys", "4")
	tool.wantReleased(t, id, releasingMethods...)
	c.Server.Kill()
	c.HTTP.CloseIdleConnections()
	c.Serve(t)
	t.Run("used up, across a crash", func(t *testing.T) {
		tool.wantReleased(t, id, "privilegedunwrap")
		wantNone(t)
		first.Get(t, "/takeout").Want(t, http.StatusOK, "4 of 4", ">used up<")
	})

	id = granted(t)
	c.RestartWith(t, strings.Replace(c.YAML(site.ConsoleSettings{Admins: site.ApprovalRequired}), site.Approver, site.Bob, 1))
	t.Run("its approver is no longer an admin", func(t *testing.T) {
		wantNone(t)
		first.Get(t, "/takeout").Want(t, http.StatusOK, ">suspended<", "0 of 10 used")
	})

	t.Run("a forged ledger", func(t *testing.T) {
		plain := `{"format":1,"value":{"grants":[{"id":"forged","reason":"r","seconds":3600,"max_keys":9,"requester":"` + site.Admin +
			`","requested":"2100-01-01T00:00:00Z","approver":"` + site.Approver + `","approved":"2100-01-01T00:00:00Z","used":0}]}}`
		ofAnotherKeyring, err := os.ReadFile("testdata/takeout1/takeout.json")
		testkit.Check(t, err)
		for _, forged := range []string{plain, string(ofAnotherKeyring), ""} {
			// A running service puts its own ledger back.
			c.Write(t, "data/takeout.json", forged)
			wantNone(t)
			first.Get(t, "/takeout").Want(t, http.StatusOK, ">suspended<")
		}
		c.Server.Stop(t)
		c.Write(t, "data/takeout.json", plain)
		c.Serve(t)
		tool.wantWithheld(t, protocol.StoreUnavailable, releasingMethods...)
		first.Get(t, "/takeout").Want(t, http.StatusServiceUnavailable, "delete it to start afresh")
		testkit.Check(t, os.Remove(c.Path("data/takeout.json")))
		wantNone(t)
	})

	c.Configure(t, c.YAML(site.ConsoleSettings{}))
	c.Serve(t)
	t.Run("without the setting", func(t *testing.T) {
		tool.wantReleased(t, "", releasingMethods...)
		first.Get(t, "/takeout").Want(t, http.StatusOK, "Approval is off")
	})
	c.WantLogVerifies(t)
}

func TestReplicasShareSessionsAndGrants(t *testing.T) {
	t.Parallel()
	url, err := database.ForTest(t).Create(t.Context())
	testkit.Check(t, err)
	settings := site.ConsoleSettings{Admins: site.ApprovalRequired, Rest: "database_url: " + url + "\n"}
	a := site.StartConsole(t, settings)
	b := &site.Console{Site: new(*a.Site), Provider: a.Provider, ConsoleURL: a.ConsoleURL, Listen: testkit.FreeAddress(t)}
	b.Address = testkit.FreeAddress(t)
	b.Write(t, "replica.yaml", b.Config(a.URL)+b.YAML(settings)+"listen: "+b.Address+"\n")
	b.URL = "http://" + b.Address + "/v1"
	b.Serve(t, "--config", "replica.yaml")

	begun := a.Stranger()
	answer := a.Provider.SignIn(t, begun.Get(t, "/signin").Location(t).String(), site.Approver).Query()
	second := begun.At(b)
	second.ComeBack(t, answer).Want(t, http.StatusSeeOther)
	for _, path := range consolePaths {
		second.Get(t, path).Want(t, http.StatusOK, site.Approver)
	}
	const keys, callers, callsEach = 25, 8, 5
	id := decide(t, second.At(a), "approve", a.SignedIn(t, site.Admin).At(b).AskForGrant(t, "max_keys", fmt.Sprint(keys)))

	body := newTakeoutTool(t, a).body("privilegedunwrap")
	replies := make([]sandbox.Reply, callers*callsEach)
	var calling sync.WaitGroup
	for caller := range callers {
		calling.Go(func() {
			for i := range callsEach {
				reply, err := []*site.Console{a, b}[caller%2].Post(t.Context(), "privilegedunwrap", body)
				if replies[caller*callsEach+i] = reply; err != nil {
					t.Error(err)
				}
			}
		})
	}
	calling.Wait()
	released := 0
	for _, reply := range replies {
		if reply.Status == http.StatusOK {
			site.WantKey(t, reply, site.DataKey)
			released++
		} else {
			site.WantRefused(t, reply, http.StatusForbidden, protocol.ApprovalRequired)
		}
	}
	records := a.Found(t, auditlog.Query{Operations: []protocol.Operation{protocol.PrivilegedUnwrap}, Outcomes: []audit.Outcome{audit.Allowed}})
	if released != keys || len(records) != keys || slices.ContainsFunc(records, func(e auditlog.Entry) bool { return e.Grant != id }) {
		t.Errorf("a grant of %d keys released %d, with the records %+v", keys, released, records)
	}

	a.RestartWith(t, a.YAML(settings))
	site.WantRefused(t, a.MustPost(t, "privilegedunwrap", body), http.StatusForbidden, protocol.ApprovalRequired)
	second.At(a).Get(t, "/takeout").Want(t, http.StatusOK, "25 of 25")
	second.Get(t, "/audit?request_id="+records[0].RequestID).Want(t, http.StatusOK, "/takeout#"+id)
}
