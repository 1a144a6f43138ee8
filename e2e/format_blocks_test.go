package e2e

import (
	"crypto/ed25519"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestFormat1BlocksAndPrunedLogStayReadable(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	key := strings.TrimSpace(auditlog.Keys{Current: []ed25519.PublicKey{s.Thaw(t, "format1").Audit.PublicKey}}.String())
	verify := []string{"audit", "verify", "--dir", "pruned", "--public-key", key, "--checkpoint", "checkpoint.json"}
	if out := s.Run(t, verify...); out != "The log verifies: 3 records in 2 chains.\n" {
		t.Errorf("got %s", out)
	}
	files, err := filepath.Glob(s.Path("pruned/*"))
	testkit.Check(t, err)
	testkit.Check(t, os.Remove(files[len(files)-1]))
	s.RunFails(t, "the whole chain is missing", verify...)

	testkit.Check(t, os.Rename(s.Path("blocks.json"), s.Path("data/blocks.json")))
	s.Configure(t, "")
	s.Serve(t)
	s.Wrap(t, "another", site.DataKey)
	site.WantRefused(t, s.MustPost(t, "wrap", s.Tokens(site.Bob, token.RoleWriter, "another").With("key", site.DataKey)), http.StatusForbidden, protocol.UserBlocked)
	site.WantRefused(t, s.MustPost(t, "wrap", s.Tokens(site.Alice, token.RoleWriter, site.Doc).With("key", site.DataKey)), http.StatusForbidden, protocol.ResourceBlocked)
}
