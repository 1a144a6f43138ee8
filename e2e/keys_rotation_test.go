package e2e

import (
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"kacls/internal/app/backup"
	"kacls/internal/base/secret"
	"kacls/internal/core/envelope"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// serveBeside starts a second service on the site's folder.
func serveBeside(t *testing.T, s *site.Site) *site.Site {
	t.Helper()
	second := *s
	second.Address = testkit.FreeAddress(t)
	s.Write(t, "second.yaml", s.ContentOf(t, "kacls.yaml")+"listen: "+second.Address+"\n")
	second.Serve(t, "--config", "second.yaml")
	return &second
}

// replicaClient reaches the address on which s listens, whatever its URL.
func replicaClient(s *site.Site) sandbox.Client {
	return sandbox.Client{URL: "http://" + s.Address + "/v1", HTTP: s.HTTP}
}

func TestHundredRotationsUnderTraffic(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Start(t, s.WithBackups(t))
	traffic := site.StartLoad(t, s, 2, replicaClient(serveBeside(t, s)))
	d := s.Open(t)
	var probes []site.IssuedBlob
	for range 100 {
		rotated, err := d.KeyOps.Rotate(t.Context(), "")
		testkit.Check(t, err)
		// A blob from a process that is ahead makes the service take up the version
		// at once, so that every one of them sees traffic.
		blob, _, err := envelope.SealDataKey(t.Context(), d.Keys, envelope.DataKey{Key: secret.New(site.DataKey), ResourceName: site.Doc})
		testkit.Check(t, err)
		site.WantKey(t, s.Unwrap(t, site.Doc, blob), site.DataKey)
		probes = append(probes, s.WrapUnder(t, rotated.Version))
	}
	result := traffic.Stop()
	result.WantNoFailures(t)
	versions := map[envelope.VersionID]bool{}
	for _, b := range result.Blobs {
		versions[site.VersionOf(b.Blob)] = true
	}
	if len(versions) < 10 {
		t.Errorf("the traffic met only %d versions", len(versions))
	}
	t.Logf("%d requests under %d versions", len(result.Allowed), len(versions))
	s.WantUnwraps(t, probes...)
}

func TestScheduledRotationHappensOnce(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t)+"rotate_every: 90d\n")
	s.Run(t, "keys", "init")
	s.AgePrimary(t, 91)
	d := s.Open(t)
	var second *site.Site
	// While the lock is held, both find the rotation due and line up for it.
	testkit.Check(t, d.Store.Update(t.Context(), keyring.Document, func(old []byte) ([]byte, error) {
		s.Serve(t)
		second = serveBeside(t, s)
		return old, nil
	}))
	first := s.WrapUnder(t, 2)
	body := s.Tokens(site.Alice, token.RoleWriter, site.Doc).With("key", site.DataKey)
	testkit.Eventually(t, "the second has rotated or followed", func() bool {
		reply, err := replicaClient(second).Post(t.Context(), "wrap", body)
		testkit.Check(t, err)
		site.WantAllowed(t, reply)
		return site.VersionOf(reply.WrappedKey) > 1
	})
	s.Server.Stop(t)
	second.Server.Stop(t)
	s.WantKeyActs(t, "init 1 allowed", "rotate 2 allowed")
	s.WantRecovered(t, s.NewestBackup(t), first)
}

func TestFailingBackupFolderStopsARotation(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	s.Run(t, "keys", "init")
	before := s.ContentOf(t, "data/keyring.json")
	testkit.Check(t, os.RemoveAll(s.Path("backups")))
	s.Write(t, "backups", "not a folder")
	s.RunFails(t, "the keyring was not changed: backup.dir cannot be written", "keys", "rotate")
	if s.ContentOf(t, "data/keyring.json") != before {
		t.Error("the keyring changed")
	}
	s.WantKeyActs(t, "init 1 allowed", "rotate 2 error")
}

func TestKill9DuringARotationLeavesAWholeKeyring(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	s.Run(t, "keys", "init")
	// Opened anew each time, so that only what is stored counts.
	stored, window := 0, 8*time.Millisecond
	for range *killRounds {
		before, files := s.Open(t).Keys.Ring(), s.BackupFiles(t)
		rotation := site.Launch(t, s.Command(t, "keys", "rotate"))
		// The backup is written just before the keyring.
		for len(s.BackupFiles(t)) == len(files) && !hasExited(rotation) {
			time.Sleep(time.Millisecond / 2)
		}
		time.Sleep(rand.N(window))
		rotation.Kill()

		after := s.Open(t).Keys.Ring()
		if after.Revision == before.Revision && rotation.Err != nil {
			// The window follows the moment of the write, on a fast machine or a slow one.
			window += window / 2
			continue
		}
		stored, window = stored+1, max(window/2, time.Millisecond)
		fresh := slices.DeleteFunc(s.BackupFiles(t), func(path string) bool { return slices.Contains(files, path) })
		saved, err := backup.Read(fresh[0], s.Path("identity.txt"))
		testkit.Check(t, err)
		if after.Primary().ID <= before.Primary().ID || len(after.Versions) != len(before.Versions)+1 || !saved.Primary().Key.Equal(after.Primary().Key) {
			t.Fatalf("version %d follows %d, or its backup has another key", after.Primary().ID, before.Primary().ID)
		}
	}
	s.Run(t, "keys", "rotate")
	s.WantLogVerifies(t)
	t.Logf("%d kills left the old keyring, and %d the new", *killRounds-stored, stored)
}

func hasExited(p *site.Process) bool {
	select {
	case <-p.Exited:
		return true
	default:
		return false
	}
}
