package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/blocklist"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func wrapAs(t *testing.T, s *site.Site, user string) sandbox.Reply {
	t.Helper()
	return s.MustPost(t, "wrap", s.Tokens(user, token.RoleWriter, site.Doc).With("key", site.DataKey))
}

func awaitBlocked(t *testing.T, s *site.Site, user string) {
	t.Helper()
	testkit.Eventually(t, user+" is blocked", func() bool { return wrapAs(t, s, user).Refusal() == protocol.UserBlocked })
}

// makeUnreadable puts a folder in the place of a document, since modes do not stop root.
func makeUnreadable(t *testing.T, s *site.Site, name string) (mend func()) {
	t.Helper()
	content := s.ContentOf(t, name)
	testkit.Eventually(t, "a folder is in the place of "+name, func() bool {
		testkit.Check(t, os.Remove(s.Path(name)))
		// A running service may put the document back first.
		return os.Mkdir(s.Path(name), 0o700) == nil
	})
	return func() {
		s.Write(t, "mended", content)
		testkit.Check(t, os.Remove(s.Path(name)))
		testkit.Check(t, os.Rename(s.Path("mended"), s.Path(name)))
	}
}

func TestReplicaThatCannotReadTheBlocksLeavesThePool(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	r := site.NewReplicas(t, s, 1, "")[0]
	s.Run(t, "keys", "init")
	s.Run(t, "block", "add", "--user", site.Bob)
	r.Serve(t)

	mend := makeUnreadable(t, s, "data/blocks.json")
	testkit.Eventually(t, "the replica is not ready", func() bool { return strings.Contains(site.WhyUnready(t, r.Metrics), "the blocks") })
	site.WantAllowed(t, wrapAs(t, r.Site, site.Alice))
	site.WantRefused(t, wrapAs(t, r.Site, site.Bob), http.StatusForbidden, protocol.UserBlocked)

	mend()
	testkit.Eventually(t, "it is ready again", func() bool { return site.ReadyAt(t, r.Metrics) })
}

func TestUnreadableBlocksStopRequestsAfter15Minutes(t *testing.T) {
	t.Parallel()
	withFaultySite(t, func(t *testing.T, f *faultySite) {
		blob := f.Wrap(t, site.Doc, site.DataKey)
		testkit.Check(t, os.Mkdir(f.Path("data/blocks.json"), 0o700))

		time.Sleep(15*time.Minute - time.Second)
		site.WantKey(t, f.Unwrap(t, site.Doc, blob), site.DataKey)
		time.Sleep(2 * time.Second)
		site.WantUnavailable(t, f.Unwrap(t, site.Doc, blob), protocol.StoreUnavailable)
		site.WantUnavailable(t, wrapAs(t, f.Site, site.Alice), protocol.StoreUnavailable)

		testkit.Check(t, os.Remove(f.Path("data/blocks.json")))
		time.Sleep(10 * time.Second)
		site.WantKey(t, f.Unwrap(t, site.Doc, blob), site.DataKey)
	})
}

func TestBlockChangesApplyToWhatTheirAuthorSaw(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{Console: ", responders: [" + site.Alice + "]"})
	admin := c.SignedIn(t, site.Admin)
	responder := c.SignedIn(t, site.Alice)
	unblockFrom := func(page site.Page) site.Page {
		seen := strings.Join(page.All(`name="seen" value="(\w+)"`), "")
		return admin.Submit(t, "/blocks/lift", "user", site.Bob, "reason", "found", "seen", seen)
	}
	admin.Submit(t, "/blocks", "user", site.Bob, "reason", "lost laptop").Want(t, http.StatusSeeOther)
	stale := admin.Get(t, "/blocks")
	responder.Submit(t, "/blocks", "user", site.Bob, "reason", "phished").Want(t, http.StatusSeeOther)

	listed := answer[[]blocklist.Block](t, c.Site, "block list --json")
	if len(listed) != 1 {
		t.Fatalf("the blocks are %+v", listed)
	}
	if first := listed[0]; first.By != site.Admin || first.Reason != "lost laptop" {
		t.Errorf("the first block is now %+v", first)
	}
	if again := listed[0].Again; len(again) != 1 || again[0].By != site.Alice || again[0].Reason != "phished" {
		t.Errorf("the further blocks are %+v", again)
	}

	unblockFrom(stale).Want(t, http.StatusBadRequest, "Since you loaded the page, alice@example.com has blocked")
	site.WantRefused(t, wrapAs(t, c.Site, site.Bob), http.StatusForbidden, protocol.UserBlocked)

	current := admin.Get(t, "/blocks").Want(t, http.StatusOK, "lost laptop", "phished")
	unblockFrom(current).Want(t, http.StatusSeeOther)
	site.WantAllowed(t, wrapAs(t, c.Site, site.Bob))
}

// TestUnsealedBlocksCountOnlyOnce has the upgrade from format 1, which accepts them.
func TestUnsealedBlocksCountForNothingInANewDeployment(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	s.Write(t, "data/blocks.json", testkit.FilesIn(t, "testdata/format1")["blocks.json"])
	s.RunFails(t, "kacls block reset", "block", "list")
}
