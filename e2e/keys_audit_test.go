package e2e

import (
	"errors"
	"log/slog"
	"net/http"
	"os"
	"testing"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/takeout"
	"kacls/internal/state"
	"kacls/internal/state/grants"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
	"kacls/internal/testkit/statetest"
)

func TestNewAuditKeyShutsOutAThiefOfTheOld(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{})
	s, ctx := c.Site, t.Context()
	session, blob := c.SignedIn(t, site.Admin), s.WrapUnder(t, 1)
	s.Run(t, "block", "add", "--user", site.Bob)
	s.Write(t, "checkpoint.json", s.Run(t, "audit", "checkpoint"))
	stolen := s.Open(t).Keys.Ring()
	home := statetest.NewHome(s.Open(t).Store)
	forge := func() error {
		gate := home.Gate()
		gate.UseKeyring(frozenKeys{home.Keys, stolen})
		ledger := grants.NewLedger(gate, func(address.Email) bool { return true })
		id, err := ledger.Ask(ctx, state.Author{Email: site.Admin}, takeout.Request{Reason: "x", Seconds: 3600, MaxKeys: 9}, time.Now())
		return errors.Join(err, ledger.Approve(ctx, state.Author{Email: site.Approver}, id, time.Now()))
	}
	testkit.Check(t, forge())

	load := site.StartLoad(t, s, 1)

	site.WantSaid(t, s.Run(t, "keys", "rotate-audit"), "retired-ed25519:")
	load.WaitForMore(t, 5)
	load.Stop().WantNoFailures(t)
	s.Write(t, "keys.txt", s.Run(t, "audit", "public-key"))
	s.Run(t, "audit", "verify", "--checkpoint", "checkpoint.json", "--public-key", "keys.txt")
	session.Get(t, "/").Want(t, http.StatusSeeOther)

	s.Server.Stop(t)
	site.WantSaid(t, s.Run(t, "block", "list"), site.Bob)
	if all, err := s.Open(t).Grants.All(ctx); err != nil || len(all) != 1 || all[0].Open(time.Now()) {
		t.Errorf("the grants are %+v, %v", all, err)
	}
	testkit.Check(t, os.Remove(s.Path("data/takeout.json")))
	testkit.Check(t, forge())
	if _, err := s.Open(t).Grants.All(ctx); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("a ledger under the old key gives %v", err)
	}
	forger := audit.NewLog(s.Open(t).Store.NewSink(), stolen.AuditSigner, slog.New(slog.DiscardHandler))
	testkit.Check(t, errors.Join(forger.Append(audit.Record{Time: time.Now().Add(-time.Hour), Operation: protocol.Unwrap}), forger.Close()))
	s.Serve(t)
	s.WantUnwraps(t, blob)
	s.RunFails(t, "a retired key has signed record 1", "audit", "verify")
}

// frozenKeys is a keyring as it was when it was stolen.
type frozenKeys struct {
	state.Keyring
	ring *keyring.Ring
}

func (k frozenKeys) DocumentKeys() ([]store.DocumentKey, error) { return k.ring.DocumentKeys() }
