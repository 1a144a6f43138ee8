package e2e

import (
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/go-json-experiment/json"

	"kacls/internal/core/protocol"
	"kacls/internal/state/blocklist"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// awaitRefusal sends c until it gets that refusal, or with "" none.
func awaitRefusal(t *testing.T, s *site.Site, c site.Call, code protocol.Code) {
	t.Helper()
	testkit.Eventually(t, c.Method+" gets the refusal "+string(code), func() bool { return s.Send(t, c).Refusal() == code })
}

func TestBlocksOnEveryMethod(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	peer := site.NewOtherService(t, s, "peer", nil)
	s.Start(t, site.WithAdmin+site.MigrationConfig([]string{peer.URL}, []string{peer.URL}))
	calls := s.GoodCalls(t)
	wantEveryMethodCalled(t, s, calls)

	const room = "Room@example.com"
	forRoom := site.Edits{"delegated_to": room}
	calls["delegate to the room"] = calls["delegate"].Edited(nil, forRoom, nil)
	delegated := s.WantAnswered(t, calls["delegate to the room"]).DelegatedToken
	for _, method := range []string{"wrap", "unwrap"} {
		c := calls[method].Edited(nil, forRoom, site.Edits{"authentication": delegated})
		c.Authn = nil
		calls[method+" by the room"] = c
	}
	export := calls["privilegedunwrap"]
	export.Provider, export.Authn = peer.Keys, peer.Claims(s.URL, site.Doc)
	calls["export to a peer"] = export
	allBut := func(names ...string) []string {
		return slices.DeleteFunc(site.MethodsOf(calls), func(name string) bool { return slices.Contains(names, name) })
	}

	for _, c := range []struct {
		flags   []string
		code    protocol.Code
		refused []string
	}{
		{[]string{"--user", "ALICE@example.com", "--user", site.Admin, "--user", s.Migration.Name}, protocol.UserBlocked, allBut("export to a peer")},
		{[]string{"--user", room}, protocol.UserBlocked, []string{"delegate to the room", "wrap by the room", "unwrap by the room"}},
		// Takeout stays open, and the other two name no resource.
		{[]string{"--resource", site.Doc, "--resource", site.KeyPair}, protocol.ResourceBlocked, allBut("privilegedunwrap", "takeout_unwrap", "wrapprivatekey", "privilegedprivatekeydecrypt")},
	} {
		// Blocks are added and lifted in order, so the last shows when all are.
		s.Run(t, slices.Concat([]string{"block", "add"}, c.flags, []string{"--resource", "//last"})...)
		last := calls["wrap"].Edited(site.Edits{"email": site.Bob}, site.Edits{"email": site.Bob, "resource_name": "//last"}, nil)
		awaitRefusal(t, s, last, protocol.ResourceBlocked)
		for name, request := range calls {
			reply, refused := s.Send(t, request), slices.Contains(c.refused, name)
			if request.Answered(reply) == refused || refused && (reply.Status != http.StatusForbidden || reply.Refusal() != c.code) {
				t.Errorf("%s with %v blocked: got %d %s", name, c.flags, reply.Status, reply.Text)
			}
		}
		if c.code == protocol.ResourceBlocked {
			site.WantRefused(t, s.Send(t, site.RewrapCall(s, peer.URL, site.Doc, "theirs")), http.StatusForbidden, c.code)
		}
		s.Run(t, slices.Concat([]string{"block", "remove"}, c.flags, []string{"--resource", "//last"})...)
		awaitRefusal(t, s, last, "")
	}
}

func TestBlocksOutliveRestartsAndDamage(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	blob := s.Wrap(t, site.Doc, site.DataKey)
	wantBlocked := func() { site.WantRefused(t, s.Unwrap(t, site.Doc, blob), http.StatusForbidden, protocol.UserBlocked) }

	s.RunFails(t, "is not one person's address", "block", "add", "--resource", site.Doc, "--user", "alice")
	s.RunFails(t, "is not blocked", "block", "remove", "--resource", site.Doc)
	if out, err := s.Command(t, "block", "add", "--user", site.Alice, "--resource", "1AbC", "--reason", "lost\x1b[2J").CombinedOutput(); err != nil || strings.Count(string(out), "Warning") != 1 {
		t.Errorf("got %v and %s, want a warning about the bare id", err, out)
	}
	var listed []blocklist.Block
	testkit.Check(t, json.Unmarshal([]byte(s.Run(t, "block", "list", "--json")), &listed))
	if table := s.Run(t, "block", "list"); len(listed) != 2 || listed[0].User != site.Alice || !strings.Contains(table, `lost\x1b[2J`) {
		t.Errorf("got %+v and\n%s", listed, table)
	}
	s.RestartWith(t, "")
	wantBlocked()

	testkit.Check(t, os.Remove(s.Path("data/blocks.json")))
	waitForHealing(t, s, `""blocks"" was missing`)
	s.RestartWith(t, "")
	wantBlocked()
	s.Server.Stop(t)
	testkit.Check(t, os.Remove(s.Path("data/blocks.json")))
	s.RunFails(t, "damaged or lost", "block", "add", "--user", site.Bob)
	s.RunFails(t, "damaged or lost", "serve")
	s.Run(t, "block", "reset")
	s.Serve(t)
	site.WantKey(t, s.Unwrap(t, site.Doc, blob), site.DataKey)

	var acts []string
	for _, r := range s.Records(t) {
		if slices.Contains([]protocol.Operation{protocol.BlockAdd, protocol.BlockRemove, protocol.BlockReset}, r.Operation) && r.Operator != "" {
			acts = append(acts, string(r.Operation)+" "+string(r.Outcome)+" "+string(r.User)+r.ResourceName)
		}
	}
	want := []string{"block.remove refused " + site.Doc, "block.add allowed " + site.Alice, "block.add allowed 1AbC", "block.add refused " + site.Bob, "block.reset allowed "}
	if !slices.Equal(acts, want) {
		t.Errorf("the log has %q, want %q", acts, want)
	}
}
