package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/app/mailca"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestMirrorThatIsMountedLateRepairsARollback(t *testing.T) {
	t.Parallel()
	for name, mountPointStays := range map[string]bool{"no folder": false, "an empty mount point": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := site.New(t)
			s.Configure(t, s.WithBackups(t))
			// Its keyring has no spare keys, so the mirror's blocks open only with the mirror's keyring.
			site.Release{Site: s, Program: testkit.Program(t, "kacls-format2")}.Run(t, "keys", "init")
			s.Serve(t)
			blob := s.WrapUnder(t, 1)
			s.Server.Stop(t)
			restore := snapshot(t, s, "data")
			s.Run(t, "keys", "rotate")
			s.Run(t, "keys", "disable", "1")
			s.Run(t, "keys", "rotate-audit")
			s.Run(t, "block", "add", "--user", site.Bob)
			// No machine comes back from a snapshot sooner.
			time.Sleep(200 * time.Millisecond)

			restore()
			testkit.Check(t, os.Rename(s.Path("backups"), s.Path("volume")))
			if mountPointStays {
				testkit.Check(t, os.Mkdir(s.Path("backups"), 0o700))
			}
			s.Serve(t)
			s.WantUnwraps(t, blob)
			if mountPointStays {
				testkit.Check(t, os.Rename(s.Path("backups"), s.Path("covered")))
			}
			testkit.Check(t, os.Rename(s.Path("volume"), s.Path("backups")))

			s.UnwrapUntil(t, blob, http.StatusForbidden)
			awaitBlocked(t, s, site.Bob)
			s.WrapUnder(t, 2)
			s.WantNoRecordOf(t, protocol.StateForked)
		})
	}
}

func TestBackupForARecipientThatWasNeverLoadedIsNamed(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	backups := s.WithBackups(t)
	s.Start(t, backups)
	s.Run(t, "keys", "backup")
	site.WantChanges(t, s.OnlyRecordOf(t, protocol.KeysBackup).Changes)

	stranger := strings.TrimSpace(s.Run(t, "keys", "recovery-identity", "other.txt"))
	s.Configure(t, strings.Replace(backups, "]", ", "+stranger+"]", 1))
	s.RunSays(t, "every key backed up for "+stranger, "keys", "rotate", "--dry-run")
	s.Run(t, "keys", "rotate")
	disclosed := "backup.new_recipient " + stranger + " (widens)"
	site.WantChanges(t, s.OnlyRecordOf(t, protocol.KeysRotate).Changes, disclosed, "key.added version 2", "primary.moved version 2")
	s.Run(t, "keys", "backup")
	site.WantChanges(t, s.RecordsOf(t, protocol.KeysBackup)[1].Changes, disclosed)
}

// loseAllButBackups stops the server first.
func loseAllButBackups(t *testing.T, s *site.Site) {
	t.Helper()
	s.Server.Stop(t)
	testkit.Check(t, os.RemoveAll(s.Path("data")))
	removeMirror(t, s)
}

func restoreFrom(t *testing.T, s *site.Site, files []string) {
	t.Helper()
	s.Run(t, append([]string{"keys", "restore", "-i", "identity.txt"}, files...)...)
}

func TestRecoveryAppliesNoDecisionOfAClone(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	backups := s.WithBackups(t)
	s.Start(t, backups)
	retired := s.WrapUnder(t, 1)
	s.Run(t, "keys", "rotate")
	s.Run(t, "keys", "disable", "1")
	s.UnwrapUntil(t, retired, http.StatusForbidden)
	testkit.Check(t, os.CopyFS(s.Path("clone"), os.DirFS(s.Path("data"))))
	s.Write(t, "clone.yaml", s.Config(s.URL)+backups+"data_dir: clone\n")
	s.Run(t, "keys", "enable", "1", "--config", "clone.yaml")
	s.Run(t, "keys", "rotate", "--config", "clone.yaml")
	testkit.Eventually(t, "the clone's key is taken", func() bool { return len(s.KeyVersions(t)) == 3 })
	s.Run(t, "fork", "dismiss")
	// Backups are ordered by the second.
	time.Sleep(time.Second)
	s.Run(t, "keys", "backup")

	loseAllButBackups(t, s)
	restoreFrom(t, s, s.BackupFiles(t))
	s.Serve(t)
	site.WantRefused(t, s.Unwrap(t, site.Doc, retired.Blob), http.StatusForbidden, protocol.KeyDisabled)
	s.WrapUnder(t, 2)
}

func TestSecondRecoveryEndsAsTheFirstDid(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Start(t, s.WithBackups(t))
	retired := s.WrapUnder(t, 1)
	s.Run(t, "keys", "rotate")
	current := s.WrapUnder(t, 2)
	s.Run(t, "keys", "disable", "1")
	s.Run(t, "keys", "backup")
	files := s.BackupFiles(t)
	loseAllButBackups(t, s)
	s.Run(t, "keys", "init")
	s.Serve(t)
	afterMistake := s.WrapUnder(t, 1)
	restoreFrom(t, s, files)

	loseAllButBackups(t, s)
	restoreFrom(t, s, s.BackupFiles(t))
	s.Serve(t)
	s.WantUnwraps(t, current, afterMistake)
	site.WantRefused(t, s.Unwrap(t, site.Doc, retired.Blob), http.StatusForbidden, protocol.KeyDisabled)
}

// unmount returns what brings backup.dir back.
func unmount(t *testing.T, s *site.Site) (mount func()) {
	t.Helper()
	// No machine comes back from a snapshot sooner.
	time.Sleep(200 * time.Millisecond)
	testkit.Check(t, os.Rename(s.Path("backups"), s.Path("volume")))
	return func() { testkit.Check(t, os.Rename(s.Path("volume"), s.Path("backups"))) }
}

func awaitWidening(t *testing.T, s *site.Site, op protocol.Operation, says string) {
	t.Helper()
	widens := func(c audit.Change) bool { return c.Widens && strings.Contains(c.Text, says) }
	testkit.Eventually(t, "a record says that "+says, func() bool {
		return slices.ContainsFunc(s.RecordsOf(t, op), func(e auditlog.Entry) bool { return slices.ContainsFunc(e.Changes, widens) })
	})
}

func TestRepairSaysThatItCouldNotReadTheStoresCopy(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	s.Run(t, "keys", "init")
	restore := snapshot(t, s, "data")
	s.Run(t, "block", "add", "--user", "carol@example.com")
	s.Run(t, "keys", "rotate-audit")
	restore()
	mount := unmount(t, s)
	// Under a key that the mirror's keyring has retired.
	s.Run(t, "block", "add", "--user", site.Bob)
	mount()
	s.Serve(t)
	awaitWidening(t, s, protocol.StateHealed, `the store's copy of "blocks" could not be read`)
}

func TestRepairSaysThatItCouldNotReadTheMirrorsCopy(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	backups := s.WithBackups(t)
	s.Configure(t, backups)
	s.Run(t, "keys", "init")
	restore := snapshot(t, s, "data")
	s.Run(t, "keys", "rotate")
	restore()
	mount := unmount(t, s)
	s.Run(t, "keys", "reseal", "--to", "file:new.key")
	s.Configure(t, backups+"root_key: file:new.key\n")
	s.Serve(t)
	mount()
	awaitWidening(t, s, protocol.StateHealed, `the mirror's copy of "keyring" could not be read`)
}

func TestLostBlocksAreNotTakenFromAFork(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	backups := s.WithBackups(t)
	s.Start(t, backups)
	s.Run(t, "block", "add", "--user", site.Bob)
	awaitBlocked(t, s, site.Bob)
	testkit.Check(t, os.CopyFS(s.Path("clone"), os.DirFS(s.Path("data"))))
	s.Write(t, "clone.yaml", s.Config(s.URL)+backups+"data_dir: clone\n")
	s.Run(t, "block", "add", "--user", "carol@example.com", "--config", "clone.yaml")
	s.Server.WaitFor(t, "its decisions are held")
	s.Server.Stop(t)
	s.Run(t, "block", "remove", "--user", site.Bob, "--config", "clone.yaml")

	testkit.Check(t, os.Remove(s.Path("data/blocks.json")))
	s.RunFails(t, "may be a clone's", "block", "list")
	s.RunSays(t, "carol@example.com", "fork", "list")
	s.Run(t, "block", "reset")
	s.Run(t, "block", "add", "--user", site.Bob)
	s.Run(t, "fork", "dismiss")
	s.Serve(t)
	awaitBlocked(t, s, site.Bob)
}

func TestRolledBackFileIsRecordedOnceTheMirrorIsBack(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	backups := s.WithBackups(t)
	wide := backups + "migration: {export_to: ['https://peer.example.com/v1']}\n"
	s.Start(t, wide)
	s.Server.Stop(t)
	restore := snapshot(t, s, "data")
	s.Configure(t, backups)
	s.Serve(t)
	s.Server.Stop(t)

	restore()
	s.Configure(t, wide)
	mount := unmount(t, s)
	s.Serve(t)
	mount()
	awaitWidening(t, s, protocol.ConfigChanged, "https://peer.example.com/v1 added to migration.export_to")
}

func TestRunningReplicaPutsBackARevocation(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Start(t, s.WithBackups(t))
	s.Run(t, "gmail", "ca", "init", "--name", "Example", "--country", "GB", "--crl-url", s.URL+"/crl", "--out", "ca")
	s.Write(t, "users.csv", "Email Address [Required]\n"+site.Alice+"\n")
	s.Run(t, "gmail", "issue", "users.csv", "--out", "wrapped")
	const register = "data/" + string(mailca.Document) + ".json"
	before := s.ContentOf(t, register)
	s.Run(t, "gmail", "revoke", site.Alice, "--reason", "key-compromise")

	// The return of this file shows that the replica has seen the revocation.
	mirrored := filepath.Join(s.Path(mirrorOf(t, s)), filepath.Base(register))
	testkit.Check(t, os.Remove(mirrored))
	testkit.Eventually(t, "the replica has read the register and mirrored it", func() bool {
		_, err := os.Stat(mirrored)
		return err == nil
	})
	s.Write(t, register, before)
	waitForHealing(t, s, string(mailca.Document))
	s.WantNoRecordOf(t, protocol.StateForked)
}
