package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"kacls/internal/admin/doctor"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

func TestClonesDecisionsAreHeld(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	hook := s.NewWebhook(t, "held, and not applied here: key version 1 disabled")
	backups := s.WithBackups(t)
	metrics := testkit.FreeAddress(t)
	settings := backups + "metrics_listen: " + metrics + "\n"
	s.Start(t, settings)
	blob := s.WrapUnder(t, 1)
	s.Server.Stop(t)
	s.Run(t, "keys", "rotate")
	s.Run(t, "block", "add", "--user", site.Bob)
	testkit.Check(t, os.CopyFS(s.Path("clone"), os.DirFS(s.Path("data"))))
	s.Write(t, "clone.yaml", s.Config(s.URL)+backups+"data_dir: clone\n")
	s.Serve(t)

	s.Run(t, "keys", "disable", "1", "--config", "clone.yaml")
	s.Run(t, "block", "remove", "--user", site.Bob, "--config", "clone.yaml")
	wantUnmoved := func() {
		t.Helper()
		s.WantUnwraps(t, blob)
		site.WantRefused(t, wrapAs(t, s, site.Bob), http.StatusForbidden, protocol.UserBlocked)
	}
	held := func() (changes []audit.Change) {
		for _, fork := range answer[[]state.Fork](t, s, "fork list --json") {
			if fork.Held.Kind != "" {
				changes = append(changes, fork.Held)
			}
		}
		return changes
	}
	testkit.Eventually(t, "both decisions are held", func() bool {
		wantUnmoved()
		return strings.Count(s.Server.Output(), "its decisions are held") >= 2 && len(held()) >= 2
	})
	site.WantChanges(t, held(), "key.disabled version 1", "block.lifted "+site.Bob+" (widens)")
	recorded := fmt.Sprint(s.RecordsOf(t, protocol.StateForked))
	site.WantSaid(t, recorded, "held, and not applied here: key version 1 disabled")
	site.WantSaid(t, recorded, site.Bob)

	s.RestartWith(t, settings+hook.Config)
	wantUnmoved()
	s.RunSays(t, "key version 1 disabled", "fork", "list")
	wantFinding(t, s, doctor.StoredState, doctor.Warning, "such as a clone")
	forkEntries := func(count int) bool {
		_, scraped := s.Probe(t, "http://"+metrics+"/metrics")
		return strings.Contains(scraped, fmt.Sprintf("kacls_fork_entries{tenant=%q} %d\n", s.URL, count))
	}
	listed := len(answer[[]state.Fork](t, s, "fork list --json"))
	testkit.Eventually(t, "the metric counts the entries", func() bool { return forkEntries(listed) })
	site.WantSaid(t, hook.Message(t), "Another deployment, such as a clone, has written to the mirror")

	s.RunSays(t, "dismissed: held, and not applied here: key version 1 disabled", "fork", "dismiss")
	testkit.Eventually(t, "the metric is 0", func() bool { return forkEntries(0) })
	s.RestartWith(t, settings+hook.Config)
	wantUnmoved()
	s.RunSays(t, "No other deployment", "fork", "list")
	wantFinding(t, s, doctor.StoredState, doctor.OK, "")
	s.OnlyRecordOf(t, protocol.ForkDismiss)
	s.WantNoRecordOf(t, protocol.StateHealed)
}

// The steps are those of docs/guides/high-availability.md.
func TestImportBesideARunningServiceRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	const carol = "carol@example.com"
	s := site.New(t)
	backups := s.WithBackups(t)
	inDatabase := backups + site.DatabaseConfig(database.Empty(t))
	replica := site.NewReplicas(t, s, 1, inDatabase)[0]
	s.Start(t, backups)
	blob := s.WrapUnder(t, 1)

	replica.Run(t, "database", "import", "data")
	replica.Serve(t)
	s.Run(t, "block", "add", "--user", site.Bob)
	replica.Run(t, "block", "add", "--user", carol)
	awaitBlocked(t, s, site.Bob)
	awaitBlocked(t, replica.Site, carol)
	// Each has also seen the other's write to the mirror.
	awaitBlocked(t, s, carol)
	awaitBlocked(t, replica.Site, site.Bob)

	s.Server.Stop(t)
	replica.Run(t, "database", "import", "data")
	replica.Run(t, "audit", "verify")
	replica.WantUnwraps(t, blob)
	site.WantRefused(t, wrapAs(t, replica.Site, site.Bob), http.StatusForbidden, protocol.UserBlocked)
	site.WantRefused(t, wrapAs(t, replica.Site, carol), http.StatusForbidden, protocol.UserBlocked)
	replica.Server.Stop(t)
	s.Configure(t, inDatabase)
	s.WantNoRecordOf(t, protocol.StateHealed, protocol.StateForked, protocol.ConfigChanged)

	// A new webhook hears of the last 30 seconds. One that the folder's service had would
	// have to wait until its lease has run out.
	hook := s.NewWebhook(t, "Data was imported")
	s.Configure(t, inDatabase+hook.Config)
	s.Serve(t)
	message := hook.Message(t)
	if strings.Contains(message, "was repaired") || strings.Contains(message, "such as a clone") {
		t.Errorf("the webhook hears:\n%s", message)
	}
}
