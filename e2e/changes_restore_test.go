package e2e

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/core/protocol"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// newRecipient makes identity.txt for a site that has no backup.dir, and so no mirror.
func newRecipient(t *testing.T, s *site.Site) string {
	t.Helper()
	return strings.TrimSpace(s.Run(t, "keys", "recovery-identity", "identity.txt"))
}

// wantVersions checks what `kacls keys list` shows, each version as "2 enabled" and any URI.
func wantVersions(t *testing.T, s *site.Site, want ...string) {
	t.Helper()
	var got []string
	for _, v := range s.KeyVersions(t) {
		got = append(got, strings.TrimSpace(fmt.Sprintf("%d %s %s", v.ID, v.State, v.Resident)))
	}
	if !slices.Equal(got, want) {
		t.Errorf("the versions are %q, want %q", got, want)
	}
}

func wantDisabled(t *testing.T, s *site.Site, b site.IssuedBlob) {
	t.Helper()
	site.WantRefused(t, s.Unwrap(t, b.Resource, b.Blob), http.StatusForbidden, protocol.KeyDisabled)
}

func TestRestoreAfterAMistakenInitEnablesNothing(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	recipient := newRecipient(t, s)
	_, device := s.TransitKey(t)
	s.Start(t, "")
	disabled := s.WrapUnder(t, 1)
	s.Run(t, "keys", "rotate", "--resident", device)
	inDevice := s.WrapUnder(t, 2)
	s.Server.Kill()
	s.Run(t, "keys", "disable", "1")
	s.Run(t, "keys", "backup", "-r", recipient, "-o", "saved.age")

	testkit.Check(t, os.RemoveAll(s.Path("data")))
	s.Run(t, "keys", "init")
	s.Serve(t)
	since := s.WrapUnder(t, 1)
	s.Server.Stop(t)
	said := restoreBackup(t, s, "saved.age")

	s.Serve(t)
	wantVersions(t, s, "1 enabled", "2 primary "+device)
	wantDisabled(t, s, disabled)
	s.WantUnwraps(t, inDevice, since, s.WrapUnder(t, 2))
	if got := s.KeyVersions(t)[0].DisabledKeys; got != 1 {
		t.Errorf("version 1 has %d disabled keys, want 1", got)
	}
	recorded := fmt.Sprint(s.OnlyRecordOf(t, protocol.KeysRestore).Changes)
	for _, change := range []string{"another key added under version 1, disabled", "the primary moved from version 1 to version 2"} {
		site.WantSaid(t, said, change)
		site.WantSaid(t, recorded, change)
	}
}

func TestRestoreTakesThePrimaryOutOfNoDevice(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	recipient := newRecipient(t, s)
	_, device := s.TransitKey(t)
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	s.Run(t, "keys", "rotate", "--resident", device)
	rollBack := snapshot(t, s, "data")
	s.Run(t, "keys", "rotate")
	s.Run(t, "keys", "backup", "-r", recipient, "-o", "saved.age")

	rollBack()
	restoreBackup(t, s, "saved.age")
	wantVersions(t, s, "1 enabled", "2 primary "+device, "3 enabled")
	site.WantChanges(t, s.OnlyRecordOf(t, protocol.KeysRestore).Changes, "key.added version 3")
}

func TestAddressIsNoPartOfAKeysHistory(t *testing.T) {
	t.Parallel()
	const (
		toA     = "keys relocate 2 --to A"
		toB     = "keys relocate 2 --to B"
		disable = "keys disable 2"
	)
	// Both lists of commands begin at the same snapshot.
	for name, c := range map[string]struct {
		inBackup []string
		inStore  []string
		disabled bool
	}{
		"there and back":         {inBackup: []string{toB, toA}, inStore: []string{toB}},
		"disabled in the backup": {inBackup: []string{disable}, inStore: []string{toB}, disabled: true},
		"disabled in the store":  {inBackup: []string{toB}, inStore: []string{disable}, disabled: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := site.New(t)
			recipient := newRecipient(t, s)
			device := s.TransitKeyAt(t, 2)
			addresses := strings.NewReplacer("A", device[0].URI, "B", device[1].URI)
			run := func(commands ...string) {
				for _, command := range commands {
					s.Run(t, strings.Fields(addresses.Replace(command))...)
				}
			}
			s.Configure(t, "")
			run("keys init", "keys rotate --resident A")
			s.Serve(t)
			blob := s.WrapUnder(t, 2)
			s.Server.Stop(t)
			s.Run(t, "keys", "rotate")
			rollBack := snapshot(t, s, "data")
			run(c.inBackup...)
			s.Run(t, "keys", "backup", "-r", recipient, "-o", "saved.age")

			rollBack()
			run(c.inStore...)
			restoreBackup(t, s, "saved.age")
			s.Serve(t)
			if c.disabled {
				wantDisabled(t, s, blob)
				s.Run(t, "keys", "enable", "2")
				s.RestartWith(t, "")
			}
			s.WantUnwraps(t, blob)
		})
	}
}

func TestAnotherServicesBackupBringsOnlyKeysThatUnwrap(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	recipient := newRecipient(t, s)
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	s.Run(t, "block", "add", "--user", site.Bob)
	auditKeys := s.Run(t, "audit", "public-key")

	other := site.New(t)
	for name, content := range testkit.FilesIn(t, "testdata/gmailca") {
		other.Write(t, name, content)
	}
	other.Configure(t, "")
	other.Run(t, "keys", "rotate")
	other.Run(t, "block", "add", "--resource", "//theirs")
	other.Serve(t)
	theirs := other.WrapUnder(t, 2)
	other.Run(t, "keys", "backup", "-r", recipient, "-o", s.Path("theirs.age"))

	restoreBackup(t, s, "theirs.age")
	s.Serve(t)
	s.WantUnwraps(t, theirs, s.WrapUnder(t, 1))
	s.Server.Stop(t)
	wantVersions(t, s, "1 primary", "2 enabled")
	if got := s.Run(t, "audit", "public-key"); got != auditKeys {
		t.Errorf("the audit keys are\n%swant\n%s", got, auditKeys)
	}
	if got := s.Open(t).Keys.Ring().MailCAs; len(got) > 0 {
		t.Errorf("the keyring has %d CAs for Gmail", len(got))
	}
	site.WantChanges(t, s.OnlyRecordOf(t, protocol.KeysRestore).Changes, "key.added version 1", "key.added version 2")

	s.Write(t, "data/blocks.json", other.ContentOf(t, "data/blocks.json"))
	s.RunFails(t, "is from another keyring", "block", "list")
}

func TestDocumentsOpenAfterTheKeyringGoesBackPastANewAuditKey(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	authority := startPebble(t, s, 90*24*time.Hour)
	s.Write(t, "kacls.yaml", authority.config(s, s.Address, ""))
	s.Run(t, "keys", "init")
	older := s.ContentOf(t, "data/keyring.json")
	s.Run(t, "keys", "rotate-audit")
	s.Run(t, "block", "add", "--user", site.Bob)
	s.Serve(t)
	certificate := authority.awaitNew(t, s.Address, acmeHost, nil)
	s.Server.Stop(t)

	s.Write(t, "data/keyring.json", older)
	s.RunSays(t, site.Bob, "block", "list")
	s.Serve(t)
	if !certificate.Equal(authority.awaitNew(t, s.Address, acmeHost, nil)) {
		t.Error("the stored certificate is not served")
	}
	authority.wantOrders(t, 1)
}

func TestSecondKeyOfAVersionServesItsOwnWait(t *testing.T) {
	t.Parallel()
	for name, bringBack := range map[string]func(t *testing.T, s *site.Site, putBackData func(...string)){
		"from a backup": func(t *testing.T, s *site.Site, _ func(...string)) {
			restoreBackup(t, s, "second.age")
		},
		"from a snapshot": func(_ *testing.T, _ *site.Site, putBackData func(...string)) {
			putBackData()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := site.New(t)
			s.Configure(t, s.WithBackups(t))
			s.Run(t, "keys", "init")
			rollBack := snapshot(t, s, "data", "backups")
			s.Run(t, "keys", "rotate")
			s.Serve(t)
			second := s.WrapUnder(t, 2)
			s.Server.Stop(t)
			s.Run(t, "keys", "backup", "-o", "second.age")
			putBackData := snapshot(t, s, "data")

			rollBack()
			s.Run(t, "keys", "rotate")
			s.Run(t, "keys", "rotate")
			s.Run(t, "keys", "disable", "2")
			s.BackdateDisable(t, 2)
			bringBack(t, s, putBackData)

			destroy := s.Command(t, "keys", "destroy", "2")
			destroy.Stdin = strings.NewReader("destroy 2\n")
			said, err := destroy.CombinedOutput()
			if err == nil {
				t.Fatalf("the version was destroyed: %s", said)
			}
			site.WantSaid(t, string(said), "30 days")
			s.Run(t, "keys", "enable", "2")
			s.Serve(t)
			s.WantUnwraps(t, second)
		})
	}
}
