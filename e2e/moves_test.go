package e2e

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"

	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

func TestDryRunsLeaveAnEmptyDatabaseEmpty(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	backups := s.WithBackups(t)
	s.Configure(t, backups)
	s.Run(t, "keys", "init")
	db := database.Empty(t)
	onDatabase := site.DatabaseConfig(db) + "database_schema: typo\n"

	s.Configure(t, onDatabase)
	s.RunSays(t, "key version 1 added", "database", "import", "data", "--dry-run")
	s.RunSays(t, "key version 1 added", "keys", "init", "--dry-run")
	s.RunSays(t, "key version 1 added", "keys", "restore", "--dry-run", "-i", "identity.txt", s.NewestBackup(t))
	s.RunFails(t, "there is no keyring", "keys", "rotate", "--dry-run")
	// The mirror stands in for the missing keyring.
	s.Configure(t, onDatabase+backups)
	for _, command := range []string{"keys rotate", "keys rotate-audit", "keys reseal --to file:new.key"} {
		s.RunSays(t, "nothing was written", strings.Fields(command+" --dry-run")...)
	}

	if made := database.Query[string](t, db, "SELECT nspname::text FROM pg_namespace WHERE nspname = 'typo'"); len(made) > 0 {
		t.Error("a dry run made the schema")
	}
}

func TestResealNamesTheReplicasThatLackTheKey(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	replicas := site.NewReplicas(t, s, 2, site.DatabaseConfig(database.Empty(t)))
	here, far := replicas[0], replicas[1]
	s.Run(t, "keys", "init")
	s.Write(t, "far/root.key", s.ContentOf(t, "root.key"))
	far.Env = []string{"KACLS_CONFIG=far/kacls.yaml"}
	hereConfig := s.ContentOf(t, "replica0.yaml")
	farConfig := s.ContentOf(t, "replica1.yaml")
	configure := func(roots string) {
		s.Write(t, "replica0.yaml", hereConfig+roots)
		s.Write(t, "far/kacls.yaml", farConfig+roots)
	}
	configure("")
	site.ServeTogether(t, replicas)

	configure("root_key: file:second.key\nprevious_root_key: file:root.key\n")
	for _, r := range replicas {
		site.WantSaid(t, r.HangUp(t), "the file of root_key does not exist")
	}
	here.RunSays(t, "second.key does not exist", "keys", "reseal", "--dry-run")
	said := here.Run(t, "keys", "reseal")
	site.WantSaid(t, said, "Copy that file to each replica")
	site.WantSaid(t, said, far.Address+") has not confirmed")
	if strings.Contains(said, here.Address) {
		t.Errorf("a replica that has the key is named:\n%s", said)
	}
	s.Write(t, "far/second.key", s.ContentOf(t, "second.key"))
	testkit.Eventually(t, "the copy is enough", func() bool { return site.ReadyAt(t, far.Metrics) })

	// As the manual has it.
	const third = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=\n"
	s.Write(t, "third.key", third)
	s.Write(t, "far/third.key", third)
	configure("root_key: file:third.key\nprevious_root_key: file:second.key\n")
	said = here.HangUp(t) + far.HangUp(t) + here.Run(t, "keys", "reseal")
	if strings.Contains(said, "Warning") || strings.Contains(said, "does not exist") {
		t.Errorf("a false warning:\n%s", said)
	}
	far.WrapUnder(t, 1)
}

func TestUpgradeFinishesOnceTheOlderReplicaHasStopped(t *testing.T) {
	t.Parallel()
	earlier := testkit.Program(t, "kacls-format2")
	s := site.New(t)
	replicas := site.NewReplicas(t, s, 2, "")
	old, fresh := replicas[0], replicas[1]
	create := old.Command(t, "keys", "init")
	create.Path = earlier
	testkit.Check(t, create.Run())
	fresh.Serve(t)
	blob := fresh.WrapUnder(t, 1)
	serve := old.Command(t, "serve")
	serve.Path = earlier
	old.Server = site.Launch(t, serve)
	testkit.Eventually(t, "both are listed", func() bool {
		running, err := s.Open(t).Replicas.Running(t.Context())
		return err == nil && len(running) == 2
	})

	said := fresh.RunFails(t, old.Address, "upgrade", "finish")
	if strings.Contains(said, fresh.Address) {
		t.Errorf("a replica of this release is named:\n%s", said)
	}
	old.Server.Stop(t)
	fresh.RunSays(t, "has the latest format", "upgrade", "finish")
	fresh.WantUnwraps(t, blob)
}

// wantChangeRecorded takes part of the text of a change.
func wantChangeRecorded(t *testing.T, s *site.Site, op protocol.Operation, text string) {
	t.Helper()
	records := s.Run(t, "audit", "search", "--operation", string(op), "--format", "jsonl")
	site.WantSaid(t, records, text)
}

func TestImportRecordsAndAnnouncesWhatItCopies(t *testing.T) {
	t.Parallel()
	var messages sync.Map
	hook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		messages.Store(string(body), true)
	}))
	t.Cleanup(hook.Close)
	notify := "notify: {webhooks: [{url: '" + hook.URL + "'}]}\n"
	s := site.New(t)
	r := site.NewReplicas(t, s, 1, notify+site.DatabaseConfig(database.Empty(t)))[0]
	s.Start(t, notify)
	wantAnnounced := func(text string) {
		t.Helper()
		testkit.Eventually(t, "the webhook hears "+text, func() bool {
			for message := range messages.Range {
				if strings.Contains(message.(string), text) {
					return true
				}
			}
			return false
		})
	}
	s.Run(t, "keys", "rotate")
	wantAnnounced("The key was rotated")

	r.Run(t, "database", "import", "data")
	wantChangeRecorded(t, r.Site, protocol.DatabaseImport, "key version 2 added")
	r.Serve(t)
	wantAnnounced("Data was imported")

	// A document that the database lacks is copied by a later import too.
	s.Run(t, "block", "add", "--user", site.Bob)
	r.Run(t, "database", "import", "data")
	wantChangeRecorded(t, r.Site, protocol.DatabaseImport, site.Bob)
}

func TestGoingBackToTheFolder(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	backups := s.WithBackups(t)
	r := site.NewReplicas(t, s, 1, backups+site.DatabaseConfig(database.Empty(t)))[0]
	s.Start(t, backups)
	testkit.Eventually(t, "the service is listed", func() bool { return s.Open(t).Replicas.AnyRuns(t.Context()) })
	r.Run(t, "database", "import", "data")
	_, err := os.Stat(s.Path("data/importing.json"))
	testkit.Check(t, err)
	r.Serve(t)
	s.Server.Stop(t)
	r.Run(t, "database", "import", "data")

	r.Run(t, "keys", "rotate")
	r.Run(t, "keys", "rotate-audit")
	r.Run(t, "block", "add", "--user", site.Bob)
	blob := r.WrapUnder(t, 2)
	r.Server.Stop(t)
	r.Run(t, "keys", "reseal", "--to", "file:new.key")
	const newRoot = "root_key: file:new.key\n"
	s.Write(t, "replica0.yaml", s.ContentOf(t, "replica0.yaml")+newRoot)
	r.Run(t, "keys", "backup")

	s.Configure(t, backups+newRoot+"previous_root_key: file:root.key\n")
	s.Serve(t)
	s.WantUnwraps(t, blob)
	bobs := s.Tokens(site.Bob, token.RoleWriter, site.Doc).With("key", site.DataKey)
	site.WantRefused(t, s.MustPost(t, "wrap", bobs), http.StatusForbidden, protocol.UserBlocked)
	testkit.Eventually(t, "the folder has the new key", func() bool {
		return strings.Contains(s.Run(t, "audit", "search", "--operation", "state.healed", "--format", "jsonl"), "key version 2 added")
	})
	s.Configure(t, backups+newRoot)
	s.WantLogVerifies(t)
	r.RunSays(t, "The log verifies", "audit", "verify")
}

func TestGoingBackToTheFolderWithoutAMirror(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	r := site.NewReplicas(t, s, 1, site.DatabaseConfig(database.Empty(t)))[0]
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	r.Run(t, "database", "import", "data")
	r.Run(t, "keys", "rotate")
	r.Serve(t)
	blob := r.WrapUnder(t, 2)
	r.Server.Stop(t)

	recipient := strings.TrimSpace(s.Run(t, "keys", "recovery-identity", "back.txt"))
	r.Run(t, "keys", "backup", "--recipient", recipient, "--output", "back.age")
	s.Run(t, "keys", "restore", "-i", "back.txt", "back.age")
	s.Serve(t)
	s.WantUnwraps(t, blob)
	s.WantLogVerifies(t)
}
