package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"kacls/internal/backend/custodian/file"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// shownChanges is a difference as commands print it with --json.
type shownChanges struct {
	Changes []audit.Change `json:"changes"`
}

// From the first of these to the second, three things widen access and one narrows it.
const (
	narrowSettings = "admins: {identity_provider: corp, emails: [" + site.Admin + ", leaver@example.com]}\n" +
		"perimeters: [{name: no-guests, require: '!guest'}]\n"
	wideSettings = "admins: {identity_provider: corp, emails: [" + site.Admin + ", joiner@example.com]}\n" +
		"migration: {export_to: [https://next.example.com/v1]}\n"
)

func wantWidened(t *testing.T, changes []audit.Change) {
	t.Helper()
	site.WantChanges(t, changes,
		"setting.changed admins.emails[joiner@example.com] (widens)",
		"setting.changed migration.export_to[https://next.example.com/v1] (widens)",
		"setting.changed perimeters[no-guests] (widens)",
		"setting.changed admins.emails[leaver@example.com]",
	)
}

// onReloadAndRestart runs a test with each way to put a configuration in effect.
func onReloadAndRestart(t *testing.T, test func(t *testing.T, s *site.Site, apply func(extra string))) {
	t.Run("reload", func(t *testing.T) {
		t.Parallel()
		s := site.New(t)
		test(t, s, func(extra string) { s.Reload(t, extra) })
	})
	t.Run("restart", func(t *testing.T) {
		t.Parallel()
		s := site.New(t)
		test(t, s, func(extra string) { s.RestartWith(t, extra) })
	})
}

func TestWiderAccessIsNamedAndAnnounced(t *testing.T) {
	t.Parallel()
	onReloadAndRestart(t, func(t *testing.T, s *site.Site, apply func(string)) {
		hook := s.NewWebhook(t, "The access settings were changed")
		s.Start(t, hook.Config+narrowSettings)
		apply(narrowSettings + "# The same settings, in another order.\n" + hook.Config)
		s.WantNoRecordOf(t, protocol.ConfigChanged)

		apply(hook.Config + wideSettings)
		record := s.OnlyRecordOf(t, protocol.ConfigChanged)
		wantWidened(t, record.Changes)
		site.WantSaid(t, record.Detail, "kacls.yaml, saved at ")
		site.WantSaid(t, record.Detail, " and owned by ")
		message := hook.Message(t)
		for _, want := range []string{"joiner[at]example[.]com added", "next[.]example[.]com/v1 added", "no-guests removed"} {
			site.WantSaid(t, message, want)
		}

		apply(hook.Config + wideSettings)
		s.OnlyRecordOf(t, protocol.ConfigChanged)
	})
}

func TestRemovedWebhookIsToldSo(t *testing.T) {
	t.Parallel()
	onReloadAndRestart(t, func(t *testing.T, s *site.Site, apply func(string)) {
		hook := s.NewWebhook(t, "this webhook is removed")
		s.Start(t, hook.Config)
		testkit.Check(t, os.Remove(s.Path("hook.url")))
		testkit.Check(t, os.Remove(s.Path("hook.key")))

		apply(site.WithAdmin)
		message := hook.Message(t)
		site.WantSaid(t, message, "removed from notify[.]webhooks")
		site.WantSaid(t, message, "security[at]example[.]com added")
		site.WantSaid(t, fmt.Sprint(s.OnlyRecordOf(t, protocol.ConfigChanged).Changes), "hook.url removed from notify.webhooks")
	})
}

func TestConfigDiffPutsWhatWidensAccessFirst(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, narrowSettings)
	s.Run(t, "keys", "init")
	s.RunFails(t, "nothing to compare", "config", "diff")
	s.Serve(t)
	s.RunSays(t, "has the access settings that were last in effect", "config", "diff")
	site.WantChanges(t, answer[shownChanges](t, s, "config diff --json").Changes)

	s.Configure(t, wideSettings)
	wantWidened(t, answer[shownChanges](t, s, "config diff --json").Changes)
	widening, others, _ := strings.Cut(s.Run(t, "config", "diff"), "Other changes:")
	site.WantSaid(t, widening, "Changes that may widen access:")
	site.WantSaid(t, widening, "joiner@example.com added to admins.emails")
	site.WantSaid(t, widening, "https://next.example.com/v1 added to migration.export_to")
	site.WantSaid(t, widening, "no-guests removed from perimeters")
	site.WantSaid(t, others, "leaver@example.com removed from admins.emails")
	s.WantNoRecordOf(t, protocol.ConfigChanged)

	s.Reload(t, wideSettings)
	s.RunSays(t, "has the access settings that were last in effect", "config", "diff")
}

func TestRemovedLabelIsToldWithItsDocuments(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "labels: [{name: finance, when: 'resource_name != \"//plain\"'}]\n")
	blob := s.Wrap(t, site.Doc, site.DataKey)
	s.Wrap(t, site.Doc, site.DataKey)
	s.Wrap(t, "//second", site.DataKey)
	s.Wrap(t, "//plain", site.DataKey)
	const warning = `the audit log shows 2 documents. To keep them open, put the label back with when: "false"`

	s.Configure(t, "")
	preview, _ := s.Command(t, "config", "diff").CombinedOutput()
	site.WantSaid(t, string(preview), warning)
	site.WantSaid(t, s.HangUp(t), "the audit log shows 2 documents")
	if reply := s.Unwrap(t, site.Doc, blob); reply.Status != http.StatusForbidden {
		t.Errorf("without its label, the document gives %d %s", reply.Status, reply.Text)
	}
	site.WantSaid(t, fmt.Sprint(s.OnlyRecordOf(t, protocol.ConfigChanged).Changes), warning)

	s.Reload(t, retired("finance"))
	site.WantKey(t, s.Unwrap(t, site.Doc, blob), site.DataKey)
}

func TestReloadTriesWhatWouldReplaceSomethingThatWorks(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	blob := s.WrapUnder(t, 1)
	_, err := file.Create(s.Path("another.key"))
	testkit.Check(t, err)
	good := s.Config(s.URL)
	for says, mistyped := range map[string]string{
		"root key file:rot.key":     good + "root_key: file:rot.key\n",
		"root key file:another.key": good + "root_key: file:another.key\n",
		"cannot be fetched":         strings.Replace(good, s.Drive.KeysURL, s.Drive.KeysURL+"x", 1),
	} {
		s.Write(t, "kacls.yaml", mistyped)
		said := s.HangUp(t)
		site.WantSaid(t, said, "the old settings stay in effect")
		site.WantSaid(t, said, says)
		s.WantUnwraps(t, blob)
	}

	s.Configure(t, "")
	s.WantNoRecordOf(t, protocol.ConfigChanged)
	reloads := s.RecordsOf(t, protocol.ServiceReload)
	if len(reloads) != 3 {
		t.Errorf("the log has %d reloads, want 3", len(reloads))
	}
	for _, reload := range reloads {
		if reload.Outcome == audit.Allowed {
			t.Errorf("the log has %+v", reload.Record)
		}
	}
}

func TestFileThatWasNeverLoadedChangesNothing(t *testing.T) {
	t.Parallel()
	const newRoot = "root_key: file:new.key\n"
	s := site.Start(t, "")
	blob := s.WrapUnder(t, 1)
	s.Reload(t, newRoot+"previous_root_key: file:root.key\n")
	s.Run(t, "keys", "reseal")
	s.Reload(t, newRoot)

	s.Write(t, "sound.yaml", s.ContentOf(t, "kacls.yaml"))
	s.Configure(t, newRoot+"clock_leway: 1m\n")
	s.Run(t, "keys", "rotate", "--config", "sound.yaml")
	s.WantUnwraps(t, blob, s.WrapUnder(t, 2))
}

func TestStartThatCannotRecordItsSettingsReleasesNoKey(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	metrics := testkit.FreeAddress(t)
	listener := "metrics_listen: " + metrics + "\n"
	s.Start(t, listener+narrowSettings)
	blob := s.WrapUnder(t, 1)
	s.Server.Stop(t)

	// The settings can be read and compared, but not stored.
	lock := s.Path("data/.access.lock")
	testkit.Check(t, os.Remove(lock))
	testkit.Check(t, os.Symlink("gone/lock", lock))
	s.Configure(t, listener+wideSettings)
	s.Serve(t)
	site.WantUnavailable(t, s.Unwrap(t, site.Doc, blob.Blob), protocol.AuditUnavailable)
	site.WantUnavailable(t, wrapAs(t, s, site.Alice), protocol.AuditUnavailable)
	site.WantSaid(t, site.WhyUnready(t, metrics), "not recorded yet")

	testkit.Check(t, os.Remove(lock))
	released := s.Record(t, s.UnwrapUntil(t, blob, http.StatusOK))
	var stored []audit.Change
	for _, record := range s.RecordsOf(t, protocol.ConfigChanged) {
		if record.Outcome == audit.Allowed && record.Seq < released.Seq {
			stored = append(stored, record.Changes...)
		}
	}
	wantWidened(t, stored)
	if why := site.WhyUnready(t, metrics); why != "" {
		t.Errorf("the service is not ready: %s", why)
	}
}

func TestRecordNamesThePersonBehindSudo(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	hook := s.NewWebhook(t, "A block was added")
	s.Configure(t, hook.Config)
	s.Env = []string{"SUDO_USER=", "DOAS_USER="}
	s.Run(t, "keys", "init")
	s.Env = []string{"SUDO_USER=ann", "DOAS_USER="}
	s.Run(t, "keys", "rotate")
	s.Env = []string{"SUDO_USER=", "DOAS_USER=ben"}
	s.Run(t, "block", "add", "--user", site.Bob)
	// What the service does later is not the doing of whoever started it.
	s.Serve(t)
	message := hook.Message(t)
	s.Reload(t, hook.Config+site.WithAdmin)

	for operation, want := range map[protocol.Operation]string{
		protocol.KeysInit:      "",
		protocol.KeysRotate:    "ann",
		protocol.BlockAdd:      "ben",
		protocol.ConfigChanged: "",
	} {
		record := s.OnlyRecordOf(t, operation)
		if record.SudoUser != want || record.Operator == "" {
			t.Errorf("%s is by %q through %q, want it through %q", operation, record.Operator, record.SudoUser, want)
		}
	}
	site.WantSaid(t, message, "through sudo by ann")
	site.WantSaid(t, message, "through sudo by ben")
}
