package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

var guideTests = map[string]func(*testing.T, *site.Guide){
	"audit-evidence":      giveAnAuditorEvidence,
	"backup-and-recovery": backUpAndRecover,
	"decrypt-an-export":   decryptAnExport,
	"gmail":               gmailFromNothing,
	"go-live":             goLive,
	"guests-and-partners": admitGuestsAndPartners,
	"high-availability":   moveToReplicas,
	"migrate":             moveIn,
	"respond-to-theft":    respondToTheft,
	"restrict-to-a-group": restrictToAGroup,
	"retire-a-key":        retireAKey,
}

func TestGuides(t *testing.T) {
	t.Parallel()
	pages, err := filepath.Glob("../docs/guides/*.md")
	if len(pages) != len(guideTests) {
		t.Fatalf("there are %d tests for the guides %q: %v", len(guideTests), pages, err)
	}
	for name, follow := range guideTests {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			follow(t, site.NewGuide(t, "../docs/guides/"+name+".md"))
		})
	}
}

func restrictToAGroup(t *testing.T, g *site.Guide) {
	g.Start(t, "")
	as := func(user string, groups ...string) sandbox.Body {
		return site.Case{User: user, Authn: site.Edits{"groups": groups}}.Request(g.Site)
	}
	earlier := g.Wrap(t, site.Doc, site.DataKey)
	site.WantSaid(t, g.Until(t, "After a few days"), "2 passed, 0 failed")
	labelled := g.MustPost(t, "wrap", as(site.Alice, "finance").With("key", site.DataKey)).WrappedKey
	outsider := as(site.Bob, "staff").With("wrapped_key", labelled)
	site.WantKey(t, g.MustPost(t, "unwrap", outsider), site.DataKey)

	said := g.Finish(t)
	site.WantSaid(t, said, site.Alice)
	site.WantSaid(t, said, site.Bob)
	site.WantRefused(t, g.MustPost(t, "unwrap", outsider), http.StatusForbidden, protocol.PerimeterDenied)
	site.WantKey(t, g.MustPost(t, "unwrap", as(site.Alice, "finance").With("wrapped_key", labelled)), site.DataKey)
	site.WantKey(t, g.MustPost(t, "unwrap", outsider.With("wrapped_key", earlier)), site.DataKey)
}

func admitGuestsAndPartners(t *testing.T, g *site.Guide) {
	withoutGuests, _, _ := strings.Cut(g.Config(g.URL), "  - name: visitors")
	g.Write(t, "kacls.yaml", withoutGuests)
	g.Run(t, "keys", "init")
	g.Serve(t)
	theirs := g.NewProvider("partner", jose.ES256)
	published := httptest.NewServer(site.Answering(http.StatusOK,
		fmt.Sprintf(`{"name": "Partner", "client_id": "their-web-client", "discovery_uri": %q}`, token.DiscoveryURL(theirs.Name))))
	t.Cleanup(published.Close)
	g.Substitute("partner example.org", "partner example.org --from "+published.URL, "https://login.example.org", theirs.Name, "https://guests.example.com", g.Visitors.Name)
	blob := g.Wrap(t, site.Doc, site.DataKey)
	partner := site.Case{User: "carol@example.org", Provider: theirs, Authn: site.Edits{"aud": "their-web-client"}}
	guest := site.Case{User: "guest@example.net", Provider: g.Visitors, Authn: site.Edits{"aud": "guest-client"}, Authz: site.Edits{"email_type": "customer-idp"}}
	opens := func(c site.Case) sandbox.Reply {
		return g.MustPost(t, "unwrap", c.Request(g.Site).With("wrapped_key", blob))
	}

	site.WantRefused(t, opens(partner), http.StatusUnauthorized, protocol.AuthnIssuer)
	site.WantSaid(t, g.Until(t, "## Guests"), "audiences: [their-web-client]")
	site.WantKey(t, opens(partner), site.DataKey)
	site.WantRefused(t, opens(guest), http.StatusUnauthorized, protocol.AuthnIssuer)
	g.Until(t, "In the Admin console")
	site.WantKey(t, opens(guest), site.DataKey)
	site.WantSaid(t, g.Finish(t), "unwrap")
}

// moveToReplicas leaves the load balancer to TestThreeReplicasBehindHAProxy.
func moveToReplicas(t *testing.T, g *site.Guide) {
	address, metrics := testkit.FreeAddress(t), testkit.FreeAddress(t)
	g.Substitute("0.0.0.0:8443", address, "0.0.0.0:9090", metrics, "postgres://kacls@db.example.com/kacls?sslmode=verify-full", "'"+database.Empty(t)+"'")
	g.Write(t, "database-password", "a password that the test's database does not ask for")
	g.Start(t, "")
	old, before := g.Server, g.WrapUnder(t, 1)
	g.Until(t, "## 5.")
	meanwhile := g.Unwrap(t, site.Doc, before.Blob).RequestID()

	old.Stop(t)
	g.HTTP = site.ClientVia(t, g.HTTP, address)
	site.WantSaid(t, g.Finish(t), "The log verifies")
	g.WantUnwraps(t, before)
	g.RunSays(t, site.Alice, "audit", "search", "--request-id", meanwhile, "--config", "replica.yaml")
	if why := site.WhyUnready(t, metrics); why != "" {
		t.Error(why)
	}
}

func respondToTheft(t *testing.T, g *site.Guide) {
	g.Start(t, "")
	before, oldRoot := g.WrapUnder(t, 1), g.ContentOf(t, "root.key")
	g.Write(t, "saved-audit.pub", g.Run(t, "audit", "public-key"))
	g.Write(t, "checkpoints.jsonl", g.Run(t, "audit", "checkpoint"))

	site.WantSaid(t, g.Until(t, "Once the stolen tokens"), "127.0.0.1")
	site.WantSaid(t, g.ContentOf(t, "opened.csv"), site.Doc)
	site.WantRefused(t, g.UnwrapUntil(t, before, http.StatusForbidden), http.StatusForbidden, protocol.UserBlocked)
	g.Until(t, "## A stolen root key")
	site.WantKey(t, g.UnwrapUntil(t, before, http.StatusOK), before.Key)
	testkit.Check(t, os.CopyFS(g.Path("old-audit"), os.DirFS(g.Path("data/audit"))))

	g.Until(t, "## A compromised host")
	g.WantUnwraps(t, before, g.WrapUnder(t, 2))
	g.RunSays(t, "The log verifies", "audit", "verify", "--public-key", "audit.pub")
	site.WantSaid(t, g.ContentOf(t, "audit.pub"), "retired-"+g.ContentOf(t, "saved-audit.pub"))
	g.Write(t, "stolen/root.key", oldRoot)
	g.Write(t, "stolen/kacls.yaml", g.Config(g.URL)+"data_dir: ../data\n")
	g.RunFails(t, "root key", "keys", "list", "--config", "stolen/kacls.yaml")
	site.WantSaid(t, g.Finish(t), "The log verifies")
}

func moveIn(t *testing.T, g *site.Guide) {
	old := site.Start(t, site.MigrationConfig(nil, []string{g.URL}))
	g.Start(t, "")
	g.Substitute("https://old.example.com/v1", old.URL)
	rewrap := site.RewrapCall(g.Site, old.URL, site.Doc, old.Wrap(t, site.Doc, site.DataKey))
	site.WantSaid(t, g.Until(t, "## 4."), old.URL)
	moved := g.Send(t, rewrap).WrappedKey

	if said := g.Finish(t); !regexp.MustCompile(`(?m)^\s*Moved\b.* 1$`).MatchString(said) {
		t.Errorf("the status does not count the document:\n%s", said)
	}
	site.WantRefused(t, g.Send(t, rewrap), http.StatusForbidden, protocol.PeerNotAllowed)
	old.Server.Kill()
	site.WantKey(t, g.Unwrap(t, site.Doc, moved), site.DataKey)
}

func retireAKey(t *testing.T, g *site.Guide) {
	g.Start(t, g.WithBackups(t))
	old := g.WrapUnder(t, 1)
	site.WantSaid(t, g.Until(t, "Its files stop opening"), site.Doc)
	site.WantRefused(t, g.UnwrapUntil(t, old, http.StatusForbidden), http.StatusForbidden, protocol.KeyDisabled)
	site.WantSaid(t, g.Until(t, "## 5."), site.Alice)

	g.BackdateDisable(t, 1)
	g.Typed = "destroy 1\n"
	g.Finish(t)
	g.RunFails(t, "destroyed", "recover", "--backup", g.NewestBackup(t), "--identity", "identity.txt", base64.StdEncoding.EncodeToString(old.Blob))
	g.WantUnwraps(t, g.WrapUnder(t, 2))
}

func giveAnAuditorEvidence(t *testing.T, g *site.Guide) {
	g.Start(t, "")
	g.Substitute("ssh kacls.example.com ", "", "/etc/kacls/", "")
	g.Wrap(t, site.Doc, site.DataKey)
	site.WantSaid(t, g.Finish(t), "The log verifies")
	for _, evidence := range []string{"alice.jsonl", "records.csv"} {
		site.WantSaid(t, g.ContentOf(t, evidence), site.Doc)
	}
}
