package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"kacls/internal/app/evidence"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/blocklist"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestFormat3StaysReadable(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	want := s.Thaw(t, "format3")
	s.Configure(t, "")
	wantFormat3Log(t, s, want.Audit)

	versions := s.KeyVersions(t)
	if got := versions[0].DisabledKeys; got != 1 {
		t.Errorf("version 1 has %d disabled keys, want 1", got)
	}
	if got := versions[4].Resident; got != "file:relocated.key" {
		t.Errorf("version 5 is at %q", got)
	}
	blocked := answer[[]blocklist.Block](t, s, "block list --json")
	if len(blocked) != 1 || blocked[0].Reason != "sample" || len(blocked[0].Again) != 1 {
		t.Errorf("got %d blocks: %+v", len(blocked), blocked)
	}
	forks := answer[[]state.Fork](t, s, "fork list --json")
	if len(forks) != 1 || forks[0].Held.Kind != state.KeyDisabled || forks[0].Held.Subject != "version 8" {
		t.Errorf("the forks are %+v", forks)
	}
	// No record of a start holds backup, so this comes from the stored settings.
	s.RunSays(t, "backup.dir removed", "config", "diff")
	s.RunSays(t, "joiner@example.com removed from admins.emails", "config", "diff")
	last := want.DataKeys[len(want.DataKeys)-1]
	s.WantRecovered(t, "backup.age", site.IssuedBlob{Resource: last.ResourceName, Key: last.Key, Blob: last.Blob})

	want.WantServed(t, s)
	site.WantRefused(t, wrapAs(t, s, "mallory@example.com"), http.StatusForbidden, protocol.UserBlocked)
	s.Server.Stop(t)
	s.WantNoRecordOf(t, protocol.StateHealed)
}

func wantFormat3Log(t *testing.T, s *site.Site, want site.SampleAudit) {
	t.Helper()
	keys, err := auditlog.ParsePublicKeys(s.ContentOf(t, "audit.pub"))
	testkit.Check(t, err)
	report, err := evidence.Verify(t.Context(), s.Open(t).Store, keys, want.Heads)
	testkit.Check(t, err)
	if len(report.Faults) > 0 || report.Records != want.Records || !slices.Equal(report.Heads, want.Heads) {
		t.Errorf("the frozen log gives %+v", report)
	}
	site.WantChanges(t, s.OnlyRecordOf(t, protocol.KeysRestore).Changes, "key.added version 1", "key.added version 2")
	site.WantSaid(t, fmt.Sprint(s.OnlyRecordOf(t, protocol.UpgradeFinish).Changes), "from format 2 to format 3")

	rotations := s.RecordsOf(t, protocol.KeysRotate)
	latest := rotations[len(rotations)-1]
	if latest.SudoUser != "ann" || latest.Ends == "" {
		t.Errorf("the latest rotation is %+v", latest.Record)
	}
}

func TestFormat3SpareKeyStaysUsable(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Thaw(t, "format3")
	s.Configure(t, "")
	// That keyring is from before the key that seals the blocks.
	s.Write(t, "data/keyring.json", testkit.FilesIn(t, "testdata/format2")["data/keyring.json"])
	s.RunSays(t, "seen again", "block", "list")
}
