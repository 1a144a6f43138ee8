package e2e

import (
	"net/http"
	"strings"
	"testing"

	"kacls/internal/app/keyops"
	"kacls/internal/core/protocol"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// .ci/run builds kacls-format2 from the last commit that stored format 2.
func TestRollingUpgradeFromFormat2(t *testing.T) {
	t.Parallel()
	program := testkit.Program(t, "kacls-format2")
	onBothStores(t, func(t *testing.T, store string) {
		s := site.New(t)
		device := s.TransitKeyAt(t, 3)
		replicas := site.NewReplicas(t, s, 2, store+s.WithBackups(t)+narrowSettings)
		old := replicas[0].Site
		fresh := replicas[1].Site
		old.Env = append(old.Env, s.Env...)
		fresh.Env = append(fresh.Env, s.Env...)
		earlier := site.Release{Site: old, Program: program}
		earlier.Run(t, "keys", "init")
		earlier.Serve(t)
		first := old.WrapUnder(t, 1)
		earlier.Run(t, "keys", "rotate", "--resident", device[0].URI)
		earlier.Run(t, "block", "add", "--user", "carol@example.com")
		inDevice := old.WrapUnder(t, 2)
		fresh.Serve(t)

		// The earlier release follows this one.
		fresh.Run(t, "keys", "relocate", "2", "--to", device[1].URI)
		fresh.Run(t, "keys", "disable", "1")
		fresh.Run(t, "block", "add", "--user", site.Bob)
		fresh.Run(t, "block", "add", "--user", site.Bob, "--reason", "again")
		fresh.Run(t, "block", "remove", "--user", "carol@example.com")
		fresh.RunSays(t, "runs an older release", "keys", "rotate-audit")
		fresh.Run(t, "keys", "rotate")
		third := old.WrapUnder(t, 3)
		wantDisabled(t, old, first)
		awaitBlocked(t, old, site.Bob)
		awaitUnblocked(t, old, "carol@example.com")
		site.WantSaid(t, earlier.Run(t, "keys", "list"), device[1].URI)
		device[0].Close()
		old.WantUnwraps(t, inDevice)
		old.Server.Stop(t)
		earlier.Serve(t)
		old.WantUnwraps(t, inDevice, third)

		// This release follows the earlier one.
		earlier.Run(t, "keys", "relocate", "2", "--to", device[2].URI)
		earlier.Run(t, "keys", "enable", "1")
		earlier.Run(t, "block", "add", "--user", "carol@example.com")
		earlier.Run(t, "block", "remove", "--user", site.Bob)
		earlier.Run(t, "keys", "rotate-audit")
		earlier.Run(t, "keys", "rotate")
		earlier.Run(t, "keys", "disable", "3")
		site.WantRefused(t, fresh.UnwrapUntil(t, third, http.StatusForbidden), http.StatusForbidden, protocol.KeyDisabled)
		awaitBlocked(t, fresh, "carol@example.com")
		awaitUnblocked(t, fresh, site.Bob)
		device[1].Close()
		wantVersions(t, fresh, "1 enabled", "2 enabled "+device[2].URI, "3 disabled", "4 primary")
		blobs := []site.IssuedBlob{first, inDevice, fresh.WrapUnder(t, 4), old.WrapUnder(t, 4)}
		fresh.WantUnwraps(t, blobs...)
		old.WantUnwraps(t, blobs...)
		earlier.Run(t, "audit", "verify")

		status := answer[keyops.Upgrade](t, fresh, "upgrade status --json")
		if status.Format != 2 {
			t.Errorf("the keyring has format %d before the upgrade is finished", status.Format)
		}
		site.WantSaid(t, strings.Join(status.OlderReplicas, " "), old.Address)
		fresh.RunFails(t, "run an older release", "upgrade", "finish")
		old.Server.Stop(t)
		// The earlier release drops from the list what this one says of itself, until that is put back.
		testkit.Eventually(t, "no older replica is listed", func() bool {
			return len(answer[keyops.Upgrade](t, fresh, "upgrade status --json").OlderReplicas) == 0
		})
		fresh.RunSays(t, "the latest format, 3", "upgrade", "finish")
		earlier.RunFails(t, "run a newer release", "serve")
		earlier.RunFails(t, "run a newer release", "keys", "rotate")

		fresh.Server.Stop(t)
		fresh.Serve(t)
		wantDisabled(t, fresh, third)
		fresh.Run(t, "keys", "enable", "3")
		fresh.UnwrapUntil(t, third, http.StatusOK)
		fresh.WantUnwraps(t, append(blobs, third)...)
		awaitBlocked(t, fresh, "carol@example.com")
		fresh.RunSays(t, "The log verifies", "audit", "verify")
		s.WantNoRecordOf(t, protocol.StateHealed, protocol.StateForked, protocol.ConfigChanged)
	})
}

func awaitUnblocked(t *testing.T, s *site.Site, user string) {
	t.Helper()
	testkit.Eventually(t, user+" is not blocked", func() bool { return wrapAs(t, s, user).Status == http.StatusOK })
}

func TestSettingsChangedAtTheUpgradeAreNamed(t *testing.T) {
	t.Parallel()
	program := testkit.Program(t, "kacls-format2")
	onBothStores(t, func(t *testing.T, store string) {
		s := site.New(t)
		unchanged := store + s.WithBackups(t) + financeLabel
		s.Configure(t, unchanged+narrowSettings)
		earlier := site.Release{Site: s, Program: program}
		earlier.Run(t, "keys", "init")
		earlier.Serve(t)

		s.RestartWith(t, unchanged+wideSettings)
		wantWidened(t, s.OnlyRecordOf(t, protocol.ConfigChanged).Changes)
	})
}
