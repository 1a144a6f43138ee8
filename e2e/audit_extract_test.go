package e2e

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/app/evidence"
	"kacls/internal/core/token"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestAuditExtract(t *testing.T) {
	t.Parallel()
	onBothStores(t, func(t *testing.T, store string) {
		s, auditor := site.Start(t, store), &site.Site{Dir: t.TempDir()}
		blob := s.Wrap(t, site.Doc, site.DataKey)
		site.WantAllowed(t, s.MustPost(t, "wrap", s.Tokens(site.Bob, token.RoleWriter, "//private").With("key", site.DataKey)))
		site.WantAllowed(t, s.Unwrap(t, site.Doc, blob))
		s.Server.Stop(t)
		s.Write(t, "saved", s.Run(t, "audit", "checkpoint"))
		auditor.Write(t, "key", s.Run(t, "audit", "public-key"))

		for flags, want := range map[string]uint64{"--user " + site.Alice: 2, "--resource " + site.Doc + " --since 1h": 2, "--user " + site.Alice + " --until 1h": 0} {
			text := s.Run(t, strings.Fields("audit extract --checkpoint saved "+flags)...)
			auditor.Write(t, "extract", text)
			got := answer[evidence.Statement](t, auditor, "audit verify-extract extract --public-key key")
			if got.Records != want || strings.Count(text, "\n") != int(want)+1 || got.Service != s.URL || got.Log.Checkpoints != 1 || got.Partial() ||
				got.Until.After(got.Time) || strings.Contains(text, "bob@") || strings.Contains(text, "private") {
				t.Errorf("%s: got %+v of %s", flags, got, text)
			}
		}
		s.RunSays(t, "held 1 record, and no other", "audit", "extract", "--user", site.Bob, "--out", "bob")
		s.RunFails(t, "bob exists", "audit", "extract", "--user", site.Alice, "--out", "bob")
		s.RunFails(t, "give --user or --resource", "audit", "extract", "--user", " ")
		s.RunSays(t, site.Bob, "audit", "search", "--operation", "audit.extract", "--json")
	})
}

func TestExtractIsOnlyOfWhatVerifies(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	writeHistory(t, s.Open(t), time.Now().AddDate(0, 0, -50), time.Now().AddDate(0, 0, -5))
	s.Run(t, "audit", "prune", "--older-than", "30d")
	addUnsigned(t, s, unsignedUnwrap)
	extract := "audit extract --user " + site.Alice + " --out "
	if out := allSaid(t, s, extract+"before"); !strings.Contains(out, "held 1 record,") || !strings.Contains(out, "extract is partial") {
		t.Errorf("got %s", out)
	}

	// What the retired key signed is still extracted, but its statements are void.
	oldKey := s.Run(t, "audit", "public-key")
	s.Run(t, "keys", "rotate-audit")
	s.RunFails(t, "since been retired", "audit", "verify-extract", "before")
	if got := answer[evidence.Statement](t, s, extract+"after --since 10d"); got.Records != 1 || got.Partial() || len(got.Log.Keys) != 2 {
		t.Errorf("got %+v", got)
	}
	s.RunSays(t, "The extract verifies", "audit", "verify-extract", "after")
	s.RunFails(t, "newer than the public keys given", "audit", "verify-extract", "after", "--public-key", oldKey)

	// The newest chain is known to the service, though no other record names it.
	files := s.AuditFiles(t)
	testkit.Check(t, os.Remove(files[len(files)-1]))
	s.RunFails(t, "the log does not verify", strings.Fields(extract+"never")...)
	if _, err := os.Stat(s.Path("never")); err == nil {
		t.Error("a refused extract left a file")
	}
}

func TestExtractFormat1StaysReadable(t *testing.T) {
	t.Parallel()
	sample := &site.Site{Dir: filepath.Join("testdata", "extract1")}
	text, key := sample.ContentOf(t, "extract.jsonl"), strings.TrimSpace(sample.ContentOf(t, "audit.pub"))
	l := slices.Collect(strings.Lines(text))
	records, statement := strings.Join(l[:len(l)-1], ""), l[len(l)-1]

	// By the steps in docs/reference/formats.md, with none of our code.
	public, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(key, "ed25519:"))
	signature, _ := base64.StdEncoding.DecodeString(statement[len(statement)-91 : len(statement)-3])
	digest := sha256.Sum256([]byte(statement[:len(statement)-99] + "}"))
	if !ed25519.Verify(public, append([]byte("kacls audit extract 1\x00"), digest[:]...), signature) ||
		!strings.Contains(statement, fmt.Sprintf(`"sha256":"%x"`, sha256.Sum256([]byte(records)))) {
		t.Error("the sample is not as the manual describes it")
	}

	auditor := &site.Site{Dir: t.TempDir()}
	verify := []string{"audit", "verify-extract", "extract", "--public-key", key}
	for _, saved := range testkit.AsSaved(text) {
		auditor.Write(t, "extract", string(saved))
		auditor.RunSays(t, fmt.Sprintf("held %d records, and no others, for:\n  User:        alice@example.com\n", len(l)-1), verify...)
	}
	for _, c := range [][2]string{
		{strings.Replace(text, "allowed", "refused", 1), "one was edited"},
		{strings.Join(l[1:], ""), "one was edited"},
		{l[0] + text, "one was edited"},
		{l[1] + l[0] + strings.Join(l[2:], ""), "one was edited"},
		{records + strings.Replace(statement, "alice", "carol", 1), "the statement was altered"},
		{records + strings.Replace(statement, `"extract":1`, `"extract":2`, 1), "run a newer release"},
		{records, "cut short"},
		{text + l[0], "added to"},
		{"", "not the output of"},
	} {
		auditor.Write(t, "extract", c[0])
		auditor.RunFails(t, c[1], verify...)
	}
}
