package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"

	"kacls/internal/base/account"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

const (
	onlyAnn  = "admins: {identity_provider: corp, emails: [ann@example.com]}\n"
	annAndBo = "admins: {identity_provider: corp, emails: [ann@example.com, bo@example.com]}\n"
	oneLimit = "limits: [{name: mass, resources: 5, per: 1h, action: block}]\n"

	boAdded      = "admin bo@example.com added to admins.emails"
	boRemoved    = "admin bo@example.com removed from admins.emails"
	settingsLost = "the earlier settings were lost, so these cannot be compared"
	noDifference = "has the access settings that were last in effect"
)

func onFolderAndDatabase(t *testing.T, test func(t *testing.T, storage string)) {
	t.Helper()
	t.Run("folder", func(t *testing.T) { test(t, "") })
	t.Run("PostgreSQL", func(t *testing.T) { test(t, site.DatabaseConfig(database.Empty(t))) })
}

// asFormat2 launches a command of the last release that stored no settings.
func asFormat2(t *testing.T, s *site.Site, args ...string) *site.Process {
	t.Helper()
	cmd := s.Command(t, args...)
	cmd.Path = testkit.Program(t, "kacls-format2")
	return site.Launch(t, cmd)
}

func serveFormat2(t *testing.T, s *site.Site) {
	t.Helper()
	s.Server = asFormat2(t, s, "serve")
	s.Server.WaitFor(t, "msg=serving")
}

// wantConfigChanges takes a part of the difference of each config.changed record, oldest first.
func wantConfigChanges(t *testing.T, s *site.Site, want ...string) {
	t.Helper()
	records := s.Records(t)
	slices.SortFunc(records, func(a, b auditlog.Entry) int { return a.Time.Compare(b.Time) })
	var got []string
	for _, r := range records {
		if r.Operation == protocol.ConfigChanged {
			got = append(got, state.Difference(r.Changes).String())
		}
	}
	if !slices.EqualFunc(got, want, strings.Contains) {
		t.Fatalf("the log has the changes %q, want %q", got, want)
	}
}

func TestAccessHistoryIncludesAnOlderRelease(t *testing.T) {
	t.Parallel()
	onFolderAndDatabase(t, func(t *testing.T, storage string) {
		s := site.New(t)
		s.Configure(t, storage+annAndBo)
		<-asFormat2(t, s, "keys", "init").Exited
		s.Serve(t).Stop(t)

		serveFormat2(t, s)
		s.Configure(t, storage+onlyAnn)
		s.HangUp(t)
		s.RunSays(t, noDifference, "config", "diff")
		s.Server.Stop(t)

		s.Configure(t, storage+annAndBo)
		s.RunSays(t, boAdded, "config", "diff")
		s.Serve(t).Stop(t)
		s.Serve(t).Stop(t)
		wantConfigChanges(t, s, boRemoved, boAdded)

		verify := asFormat2(t, s, "audit", "verify")
		<-verify.Exited
		if !verify.Cmd.ProcessState.Success() {
			t.Errorf("the older release does not verify the log:\n%s", verify.Output())
		}
	})
}

func TestAccessHistoryOfMixedReplicas(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	replicas := site.NewReplicas(t, s, 3, onlyAnn+oneLimit)
	old := replicas[0].Site
	<-asFormat2(t, old, "keys", "init").Exited
	serveFormat2(t, old)
	site.ServeTogether(t, replicas[1:])
	old.HangUp(t)
	replicas[1].HangUp(t)
	wantConfigChanges(t, s)

	for _, name := range []string{"replica0.yaml", "replica1.yaml", "replica2.yaml"} {
		s.Write(t, name, strings.Replace(s.ContentOf(t, name), onlyAnn, annAndBo, 1))
	}
	replicas[1].Server.Stop(t)
	replicas[2].Server.Stop(t)
	old.HangUp(t)
	site.ServeTogether(t, replicas[1:])
	old.HangUp(t)
	replicas[2].HangUp(t)
	wantConfigChanges(t, s, boAdded)
}

func TestAccessHistorySaysWhenSettingsWereLost(t *testing.T) {
	t.Parallel()
	const stored = "data/access.json"
	for name, lose := range map[string]func(t *testing.T, s *site.Site, earlier string){
		"deleted":   func(t *testing.T, s *site.Site, _ string) { testkit.Check(t, os.Remove(s.Path(stored))) },
		"damaged":   func(t *testing.T, s *site.Site, _ string) { s.Write(t, stored, "{") },
		"gone back": func(t *testing.T, s *site.Site, earlier string) { s.Write(t, stored, earlier) },
		"deleted under an older release": func(t *testing.T, s *site.Site, _ string) {
			serveFormat2(t, s)
			s.Server.Stop(t)
			testkit.Check(t, os.Remove(s.Path(stored)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := site.New(t)
			s.Configure(t, onlyAnn)
			<-asFormat2(t, s, "keys", "init").Exited
			s.Serve(t)
			earlier := s.ContentOf(t, stored)
			s.RestartWith(t, onlyAnn+oneLimit)
			s.Server.Stop(t)
			lose(t, s, earlier)

			s.Configure(t, onlyAnn)
			s.RunSays(t, settingsLost, "config", "diff")
			s.Configure(t, annAndBo)
			s.Serve(t).Stop(t)
			s.Serve(t).Stop(t)
			wantConfigChanges(t, s, "limit mass added", "notify.webhooks; "+boAdded)
			s.RunSays(t, noDifference, "config", "diff")
		})
	}
}

func TestAccessHistoryGoesBackWithTheWholeFolder(t *testing.T) {
	t.Parallel()
	s := site.Start(t, onlyAnn)
	s.Server.Stop(t)
	goBack := snapshot(t, s, "data")
	s.Configure(t, annAndBo)
	s.Serve(t).Stop(t)
	goBack()
	s.Configure(t, onlyAnn)
	s.Serve(t)
	wantConfigChanges(t, s)
}

func TestAccessHistoryIsRepairedFromTheMirror(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Start(t, s.WithBackups(t)+oneLimit)
	s.Server.Stop(t)
	testkit.Check(t, os.Remove(s.Path("data/access.json")))
	s.RunSays(t, noDifference, "config", "diff")
	s.Serve(t)
	wantConfigChanges(t, s)
}

func TestActorFindsWhoWasBehindSudo(t *testing.T) {
	t.Parallel()
	onFolderAndDatabase(t, func(t *testing.T, storage string) {
		s := site.New(t)
		s.Configure(t, storage)
		s.Run(t, "keys", "init")
		s.Env = append(s.Env, "SUDO_USER=dana")
		s.Run(t, "block", "add", "--user", site.Bob)
		s.RunSays(t, "block.add", "audit", "search", "--actor", "dana")
		s.RunSays(t, "block.add", "audit", "search", "--actor", "dana@"+account.Host())
	})
}
