package e2e

import (
	"errors"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/protocol"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestSnapshotFromBeforeAChangeOfRootDoesNotStart(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	backups := s.WithBackups(t)
	s.Configure(t, backups)
	s.Run(t, "keys", "init")
	// A chain too old for the mirror to remember.
	d := s.Open(t)
	log := audit.NewLog(d.Store.NewSink(), d.Keys.Ring().AuditSigner, slog.New(slog.DiscardHandler))
	testkit.Check(t, errors.Join(log.Append(audit.Record{Time: time.Now(), Operation: protocol.AuditProbe}), log.Close()))
	restore := snapshot(t, s, "data")
	s.Run(t, "keys", "reseal", "--to", "file:new.key")
	s.Configure(t, backups+"root_key: file:new.key\n")
	s.Run(t, "keys", "rotate-audit")
	s.Run(t, "block", "add", "--user", site.Bob)

	restore()
	s.Configure(t, backups)
	s.RunFails(t, "is encrypted under a later root key", "serve")
	s.Configure(t, backups+"root_key: file:new.key\n")
	s.RunSays(t, site.Bob, "block", "list")

	// The log has lost the new key's word for the old records.
	s.RunFails(t, "a retired key has signed", "audit", "verify")
	s.Run(t, "keys", "rotate-audit", "--trust-retired")
	if out := s.RunFails(t, "the whole chain is missing", "audit", "verify"); strings.Contains(out, "retired key has signed") {
		t.Errorf("verify says %s", out)
	}
}

func TestRehearsalOnTheSameBackupFolderLiftsNoBlock(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	backups := s.WithBackups(t)
	s.Start(t, backups)
	s.Run(t, "block", "add", "--user", site.Bob)
	production := s.Open(t)
	s.Write(t, "spare.yaml", s.Config(s.URL)+backups+"data_dir: spare\nroot_key: file:spare.key\n")
	s.RunFails(t, "a keyring exists already in", "keys", "init", "--config", "spare.yaml")
	restoreBackup(t, s, s.NewestBackup(t), "--config", "spare.yaml")
	s.Run(t, "block", "remove", "--user", site.Bob, "--config", "spare.yaml")
	s.Server.WaitFor(t, "chore=keep_mirror")
	if testkit.Check(t, production.Follow(t.Context())); !production.Blocks.Has(blocks.Target{User: site.Bob}) {
		t.Error("the spare has lifted the block")
	}
	s.WrapUnder(t, 1)
}

func TestRestoreInPlaceOfAnotherKeyringKeepsWhatTheMirrorKnows(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	s.Run(t, "keys", "init")
	oldest := s.NewestBackup(t)
	s.Run(t, "keys", "rotate")
	s.Run(t, "keys", "disable", "1")
	s.Write(t, "other.yaml", s.Config(s.URL+"/other")+"data_dir: other\n")
	s.Run(t, "keys", "init", "--config", "other.yaml")
	s.Write(t, "data/keyring.json", s.ContentOf(t, "other/keyring.json"))
	restoreBackup(t, s, oldest, "--set-aside")
	if v := s.KeyVersions(t); len(v) != 2 || v[0].State != keyring.Disabled {
		t.Errorf("the versions are %+v", v)
	}
}

func TestUnmountedBackupFolderIsReportedAndNotMade(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Start(t, s.WithBackups(t))
	testkit.Check(t, os.Rename(s.Path("backups"), s.Path("volume")))
	s.Server.WaitFor(t, "chore=keep_mirror")
	s.WrapUnder(t, 1)
	testkit.Check(t, os.Rename(s.Path("volume"), s.Path("backups")))
	s.Server.WaitFor(t, `succeeds again" chore=keep_mirror`)
}
