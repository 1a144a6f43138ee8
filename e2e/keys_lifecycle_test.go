package e2e

import (
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/app/activity"
	"kacls/internal/core/protocol"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestKeyCommandsActOnARunningService(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Start(t, s.WithBackups(t))
	began := time.Now().Truncate(time.Second)
	old := s.WrapUnder(t, 1)
	s.RunFails(t, "is the primary and cannot be disabled", "keys", "disable", "1")
	site.WantSaid(t, s.Run(t, "keys", "rotate"), "Key version 2 is now the primary")
	d := s.Open(t)
	testkit.Eventually(t, "the use is saved", func() bool {
		versions, err := d.KeyList.Versions(t.Context())
		testkit.Check(t, err)
		return !versions[0].LastUsed.IsZero()
	})
	if v := s.KeyVersions(t); v[0].LastUsed.Before(began) || !v[1].LastUsed.IsZero() || v[0].State != keyring.Enabled || v[1].Backup != activity.BackedUp {
		t.Errorf("the list is %+v", v)
	}
	current := s.WrapUnder(t, 2)
	s.WantUnwraps(t, old, current)

	s.Run(t, "keys", "disable", "1")
	site.WantRefused(t, s.UnwrapUntil(t, old, http.StatusForbidden), http.StatusForbidden, protocol.KeyDisabled)
	s.Run(t, "keys", "enable", "1")
	site.WantKey(t, s.UnwrapUntil(t, old, http.StatusOK), old.Key)

	s.Run(t, "keys", "disable", "1")
	answer := func(text string) string {
		cmd := s.Command(t, "keys", "destroy", "1")
		cmd.Stdin = strings.NewReader(text)
		out, err := cmd.CombinedOutput()
		if (err == nil) != strings.Contains(string(out), "is destroyed") {
			t.Errorf("got %v and %s", err, out)
		}
		return string(out)
	}
	site.WantSaid(t, answer("destroy 1\n"), "must be disabled for 30 days")
	s.BackdateDisable(t, 1)
	site.WantSaid(t, answer("yes\n"), "nothing was destroyed")
	interruptDestroy(t, s)
	site.WantSaid(t, answer("destroy 1\r\n"), "Old backups and set-aside copies still hold it")
	testkit.Eventually(t, "the key is gone", func() bool {
		return strings.Contains(s.Unwrap(t, site.Doc, old.Blob).Details, string(protocol.KeyDestroyed))
	})
	s.RunFails(t, "is destroyed", "keys", "enable", "1")

	site.WantSaid(t, s.Run(t, "keys", "restore", s.BackupFiles(t)[0], "-i", "identity.txt"), "[1] are back, and disabled")
	s.Run(t, "keys", "enable", "1")
	site.WantKey(t, s.UnwrapUntil(t, old, http.StatusOK), old.Key)
	s.WantUnwraps(t, current)
	s.WantKeyActs(t, "init 1 allowed", "disable 1 refused", "rotate 2 allowed", "disable 1 allowed", "enable 1 allowed", "disable 1 allowed",
		"destroy 1 refused", "destroy 1 refused", "destroy 1 refused", "destroy 1 allowed", "enable 1 refused", "restore 0 allowed", "backup 0 allowed", "enable 1 allowed")
	s.WantLogVerifies(t)
}

func interruptDestroy(t *testing.T, s *site.Site) {
	t.Helper()
	cmd := s.Command(t, "keys", "destroy", "1")
	_, err := cmd.StdinPipe()
	testkit.Check(t, err)
	asking := site.Launch(t, cmd)
	asking.WaitFor(t, "to go on")
	testkit.Check(t, cmd.Process.Signal(os.Interrupt))
	asking.WaitFor(t, "nothing was destroyed")
	<-asking.Exited
}

func TestNoKeyChangesWithoutARecord(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	s.Run(t, "keys", "init")
	before := s.ContentOf(t, "data/keyring.json")
	testkit.Check(t, os.RemoveAll(s.Path("data/audit")))
	s.Write(t, "data/audit", "not a folder")
	s.RunFails(t, "the audit log cannot be written", "keys", "backup")
	s.RunFails(t, "the audit log cannot be written", "keys", "rotate")
	if s.ContentOf(t, "data/keyring.json") != before {
		t.Error("the keyring changed")
	}
	if files := s.BackupFiles(t); len(files) != 1 {
		t.Errorf("keys were written out with no record: %q", files)
	}
}

func TestConcurrentKeyCommandsLoseNoUpdate(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	s.Run(t, "keys", "init")
	s.Run(t, "keys", "rotate")
	var racers []*site.Process
	for _, args := range []string{"rotate", "disable 1", "rotate", "backup", "rotate"} {
		racers = append(racers, site.Launch(t, s.Command(t, strings.Fields("keys "+args)...)))
	}
	for _, p := range racers {
		<-p.Exited
		testkit.Check(t, p.Err)
	}
	var states []keyring.State
	for _, v := range s.KeyVersions(t) {
		states = append(states, v.State)
	}
	if want := []keyring.State{keyring.Disabled, keyring.Enabled, keyring.Enabled, keyring.Enabled, keyring.Primary}; !slices.Equal(states, want) {
		t.Errorf("got %v, want %v", states, want)
	}
}
