package e2e

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"kacls/internal/admin/doctor"
	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// snapshot copies folders of the site, and returns what puts them back.
func snapshot(t *testing.T, s *site.Site, folders ...string) (restore func(only ...string)) {
	t.Helper()
	saved := t.TempDir()
	for _, name := range folders {
		testkit.Check(t, os.CopyFS(filepath.Join(saved, name), os.DirFS(s.Path(name))))
	}
	return func(only ...string) {
		if only == nil {
			only = folders
		}
		for _, name := range only {
			testkit.Check(t, errors.Join(os.RemoveAll(s.Path(name)), os.CopyFS(s.Path(name), os.DirFS(filepath.Join(saved, name)))))
		}
	}
}

func waitForHealing(t *testing.T, s *site.Site, detail string) {
	t.Helper()
	testkit.Eventually(t, "the log says that "+detail, func() bool {
		return strings.Contains(s.Run(t, "audit", "search", "--operation", "state.healed", "--csv"), detail)
	})
}

func wantFinding(t *testing.T, s *site.Site, check doctor.Check, status doctor.Status, says string) {
	t.Helper()
	findings := s.Examine(t, nil)
	if !slices.ContainsFunc(findings, func(f doctor.Finding) bool {
		return f.Check == check && f.Status == status && strings.Contains(f.Message, says)
	}) {
		t.Errorf("the doctor has no %s of %s that says %q: %+v", status, check, says, findings)
	}
}

func TestRestoredDataFolderHealsFromTheMirror(t *testing.T) {
	t.Parallel()
	s, metrics := site.New(t), testkit.FreeAddress(t)
	s.Configure(t, s.WithBackups(t)+"metrics_listen: "+metrics+"\n")
	s.Run(t, "keys", "init")
	restore := snapshot(t, s, "data")
	s.Serve(t)
	first := s.WrapUnder(t, 1)
	s.Run(t, "keys", "rotate")
	s.Run(t, "keys", "disable", "1")
	s.Run(t, "block", "add", "--user", site.Bob)
	second := s.WrapUnder(t, 2)
	s.Server.Stop(t)

	restore()
	wantFinding(t, s, doctor.StoredState, doctor.Warning, "is older")
	s.Serve(t)
	s.WantUnwraps(t, second, s.WrapUnder(t, 2))
	site.WantRefused(t, s.Unwrap(t, site.Doc, first.Blob), http.StatusForbidden, protocol.KeyDisabled)
	site.WantRefused(t, s.MustPost(t, "wrap", s.Tokens(site.Bob, token.RoleWriter, site.Doc).With("key", site.DataKey)), http.StatusForbidden, protocol.UserBlocked)
	waitForHealing(t, s, `""keyring"" was older`)
	waitForHealing(t, s, `""blocks"" was missing`)
	if _, text := s.Probe(t, "http://"+metrics+"/metrics"); !regexp.MustCompile(`kacls_state_healings_total\S* [1-9]`).MatchString(text) {
		t.Error("no healing is counted")
	}
	s.RunFails(t, "the whole chain is missing", "audit", "verify")
}

func TestRestoredMachinePromotesTheSameStagedKey(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Start(t, s.WithBackups(t)+"rotate_every: 90d\n")
	testkit.Eventually(t, "a version is staged", func() bool { return len(s.KeyVersions(t)) == 2 })
	s.WrapUnder(t, 1)
	s.Server.Stop(t)
	s.AgePrimary(t, 91)
	restore := snapshot(t, s, "data", "backups")
	s.Serve(t)
	today := s.WrapUnder(t, 2)
	s.Server.Kill()

	restore()
	s.Serve(t)
	s.WantUnwraps(t, today, s.WrapUnder(t, 2))
}

func TestKeyThatNoCopyHasIsNamedAndRestored(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	s.Run(t, "keys", "init")
	restore := snapshot(t, s, "data", "backups")
	s.Run(t, "keys", "rotate")
	s.Serve(t)
	lost := s.WrapUnder(t, 2)
	s.Server.Kill()
	testkit.Check(t, os.CopyFS(s.Path("off-site"), os.DirFS(s.Path("backups"))))

	restore()
	s.Serve(t)
	site.WantUnavailable(t, s.Unwrap(t, site.Doc, lost.Blob), protocol.KeyVersionUnknown)
	s.Server.WaitFor(t, "a wrapped key needs a key that the keyring lacks")
	s.Run(t, "keys", "rotate")
	since := s.WrapUnder(t, 2)
	site.WantUnavailable(t, s.Unwrap(t, site.Doc, lost.Blob), protocol.KeyVersionUnknown)
	s.Server.Stop(t)
	wantFinding(t, s, doctor.StoredState, doctor.Fault, "version 2")

	s.Write(t, "off-site/cut.age", "age-encryption.org/v1")
	all, err := filepath.Glob(s.Path("off-site/*.age"))
	testkit.Check(t, err)
	site.WantSaid(t, s.RunFails(t, "cut.age is not an age file", append([]string{"keys", "restore", "-i", "identity.txt"}, all...)...), "other keys under the ids [2]")
	s.Serve(t)
	s.WantUnwraps(t, lost, since)
	wantFinding(t, s, doctor.StoredState, doctor.OK, "")
}

func TestRunningServiceHealsItsStore(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Start(t, "")
	recipient := strings.TrimSpace(s.Run(t, "keys", "recovery-identity", "identity.txt"))
	first := s.WrapUnder(t, 1)
	s.Run(t, "keys", "rotate")
	older := s.ContentOf(t, "data/keyring.json")
	s.Run(t, "keys", "disable", "1")
	s.UnwrapUntil(t, first, http.StatusForbidden)
	second := s.WrapUnder(t, 2)

	// Backups raise the older copy's revision past the true one.
	testkit.Check(t, s.Server.Cmd.Process.Signal(syscall.SIGSTOP))
	s.Write(t, "data/keyring.json", older)
	for _, name := range []string{"a.age", "b.age"} {
		s.Run(t, "keys", "backup", "-r", recipient, "-o", name)
	}
	testkit.Check(t, s.Server.Cmd.Process.Signal(syscall.SIGCONT))
	waitForHealing(t, s, `""keyring"" was older`)
	s.Write(t, "data/keyring.json", strings.Replace(s.ContentOf(t, "data/keyring.json"), `"sealed_key": "`, `"sealed_key": "AAAA`, 1))
	waitForHealing(t, s, `""keyring"" was damaged`)

	s.Server.Kill()
	s.Serve(t)
	s.WantUnwraps(t, second)
	site.WantRefused(t, s.Unwrap(t, site.Doc, first.Blob), http.StatusForbidden, protocol.KeyDisabled)
}

func TestDestroyedKeyLeavesTheMirror(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	s.Run(t, "keys", "init")
	s.Run(t, "keys", "rotate")
	s.Run(t, "keys", "disable", "1")
	s.BackdateDisable(t, 1)
	testkit.Check(t, s.Open(t).KeyOps.Destroy(t.Context(), 1, func() error { return nil }))
	testkit.Check(t, os.Remove(s.Path("data/keyring.json")))
	if v, _ := s.Open(t).Keys.Ring().Version(1); v.State != keyring.Destroyed || len(v.Keys()) > 0 {
		t.Errorf("in the mirror, version 1 is %s", v.State)
	}
}

func TestReplicaWithoutItsRootKeyLeavesThePool(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	r := site.NewReplicas(t, s, 1, "")[0]
	s.Run(t, "keys", "init")
	s.Write(t, "own.key", s.ContentOf(t, "root.key"))
	s.Write(t, "replica0.yaml", s.ContentOf(t, "replica0.yaml")+"root_key: file:own.key\n")
	r.Serve(t)
	before := r.WrapUnder(t, 1)
	testkit.Check(t, os.Rename(s.Path("own.key"), s.Path("away.key")))
	s.Run(t, "keys", "rotate")
	testkit.Eventually(t, "the replica is not ready", func() bool { return strings.Contains(site.WhyUnready(t, r.Metrics), "own.key") })
	site.WantUnavailable(t, r.MustPost(t, "wrap", s.Tokens(site.Alice, token.RoleWriter, site.Doc).With("key", site.DataKey)), protocol.KeyringUnavailable)
	r.WantUnwraps(t, before)

	testkit.Check(t, os.Rename(s.Path("away.key"), s.Path("own.key")))
	testkit.Eventually(t, "it is ready again", func() bool { return site.ReadyAt(t, r.Metrics) })
	r.WrapUnder(t, 2)
}

func TestSwappedKeyringsAreRefused(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	for name, domain := range map[string]string{"a": "example.com", "b": "example.com", "c": "example.org"} {
		s.Write(t, name+".yaml", strings.ReplaceAll(s.Config(s.URL+"/"+name), "example.com", domain)+"data_dir: "+name+"\n")
		s.Run(t, "keys", "init", "--config", name+".yaml")
	}
	restore := snapshot(t, s, "a")
	s.Write(t, "a/keyring.json", s.ContentOf(t, "b/keyring.json"))
	s.RunFails(t, "belongs to another tenant: it did not sign the audit log", "keys", "list", "--config", "a.yaml")
	testkit.Check(t, errors.Join(os.RemoveAll(s.Path("a")), os.Rename(s.Path("c"), s.Path("a"))))
	s.RunFails(t, "belongs to another tenant, "+s.URL+"/c", "keys", "list", "--config", "a.yaml")

	// A service may move.
	restore()
	s.Configure(t, "data_dir: a\n")
	s.Serve(t)
	s.WrapUnder(t, 1)
}

func TestUnsealedBlocksCountOnlyOnce(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Thaw(t, "format1")
	s.Configure(t, "")
	s.Write(t, "data/blocks.json", s.ContentOf(t, "blocks.json"))
	before := s.Run(t, "block", "list", "--json")
	testkit.Check(t, s.Open(t).Follow(t.Context()))
	if after := s.Run(t, "block", "list", "--json"); after != before || !strings.Contains(s.ContentOf(t, "data/blocks.json"), `"sealed"`) {
		t.Fatalf("the list was %s, and is %s", before, after)
	}
	s.Write(t, "data/blocks.json", `{"format":1,"value":{"blocks":[]}}`)
	s.RunFails(t, "kacls block reset", "block", "list")
	testkit.Check(t, os.Remove(s.Path("data/blocks.json")))
	s.RunFails(t, "kacls block reset", "block", "list")
}
