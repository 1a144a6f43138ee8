package token_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/state/issuerkeys"
	"kacls/internal/state/store"
	"kacls/internal/testkit"
	"kacls/internal/testkit/statetest"
)

// replica is one process's view of an issuer.
type replica struct {
	*slowIssuer
	home   *statetest.Home
	memory issuerkeys.Memory
	log    *bytes.Buffer
}

func firstReplica(t *testing.T, home *statetest.Home) replica {
	r := replica{newSlowIssuer(), home, issuerkeys.New(home.Gate()), nil}
	r.want(t, r.key.Load(), "")
	r.sync(t)
	return r
}

// another starts a process, whose issuer has the same key and is down. Its keys are
// fetched on demand, since nothing then asks the issuer unless a token does.
func (r replica) another(t *testing.T, source token.Source) replica {
	next := replica{&slowIssuer{}, r.home, issuerkeys.New(r.home.Gate()), new(bytes.Buffer)}
	next.key.Store(r.key.Load())
	next.down.Store(true)
	settings := token.Settings{Authorizers: []token.Authorizer{{Issuer: "slow", Keys: source, OnDemand: true}}}
	next.verifier = token.NewVerifier(settings, next.slowIssuer, slog.New(slog.NewTextHandler(next.log, nil)))
	next.sync(t)
	return next
}

func (r replica) sync(t *testing.T) {
	t.Helper()
	time.Sleep(time.Millisecond)
	testkit.Check(t, r.memory.Sync(t.Context(), r.verifier))
}

// snapshot returns what puts the stored document back as it is now, after edit.
func (r replica) snapshot(t *testing.T, edit func([]byte) []byte) func() {
	old, err := r.home.Store.Get(t.Context(), issuerkeys.Document)
	testkit.Check(t, err)
	return func() {
		testkit.Check(t, r.home.Store.Update(t.Context(), issuerkeys.Document, func([]byte) ([]byte, error) { return edit(old), nil }))
	}
}

func TestStoredKeys(t *testing.T) {
	t.Parallel()
	const unavailable = protocol.IssuerKeysUnavailable
	source := token.Source{URL: "http://127.0.0.1/keys"}
	for name, run := range map[string]func(*testing.T, replica){
		"serve after a restart, for the time since their fetch": func(t *testing.T, r replica) {
			time.Sleep(token.MaxKeyAge - time.Hour)
			next := r.another(t, source)
			next.want(t, r.key.Load(), "")
			next.sync(t)
			time.Sleep(time.Hour)
			next.want(t, r.key.Load(), unavailable)
			r.another(t, source).want(t, r.key.Load(), unavailable)
		},
		"are counted in the warning of the outage": func(t *testing.T, r replica) {
			next := r.another(t, source)
			next.want(t, r.key.Load(), "")
			if synctest.Wait(); !bytes.Contains(next.log.Bytes(), []byte("known_keys=1")) {
				t.Errorf("the log says %s", next.log)
			}
		},
		"serve while the issuer hangs": func(t *testing.T, r replica) {
			next := r.another(t, source)
			next.hangs.Store(true)
			asked := time.Now()
			if next.want(t, r.key.Load(), ""); time.Since(asked) > 3*time.Second {
				t.Errorf("the request waited %v", time.Since(asked))
			}
			time.Sleep(time.Minute)
		},
		"yield to an issuer that answers": func(t *testing.T, r replica) {
			next := r.another(t, source)
			next.down.Store(false)
			withdrawn := next.rotate()
			next.want(t, withdrawn, protocol.AuthzSignature)
			r.pass(6 * time.Minute) // It is shown the old key for longer.
			r.sync(t)
			next.sync(t)
			next.want(t, next.key.Load(), "")
			if got := next.fetches.Load(); got != 1 {
				t.Errorf("its own keys were displaced, and took %d fetches", got)
			}
		},
		"are those of one source": func(t *testing.T, r replica) {
			r.another(t, token.Source{URL: source.URL + "2"}).want(t, r.key.Load(), unavailable)
		},
		"stay withdrawn": func(t *testing.T, r replica) {
			restore, cutOff := r.snapshot(t, bytes.Clone), r.another(t, source)
			cutOff.want(t, r.key.Load(), "")
			r.instead.Store(new(`{"keys":[]}`))
			r.pass(6 * time.Minute)
			r.sync(t)
			cutOff.sync(t)
			cutOff.want(t, r.key.Load(), unavailable)
			restore()
			cutOff.sync(t)
			r.another(t, source).want(t, r.key.Load(), unavailable)
		},
		"open as docs/reference/formats.md describes them": func(t *testing.T, r replica) {
			r.rotate()
			text := fmt.Sprintf(`{"format":2,"value":{"sets":[{"source":"%x","time":"2000-01-01T00:00:01Z","keys":[%q]}]}}`,
				sha256.Sum256([]byte("\x00http://127.0.0.1/keys\x00")), publicJSON(t, *r.key.Load()))
			sealed := store.Sealed{Documents: r.home.Store, Keys: r.home.Keys}
			testkit.Check(t, sealed.Update(t.Context(), "issuer-keys", func([]byte) ([]byte, error) { return []byte(text), nil }))
			r.another(t, source).want(t, r.key.Load(), "")
		},
		"count for nothing once altered": func(t *testing.T, r replica) {
			r.snapshot(t, func(old []byte) []byte { return bytes.Replace(old, []byte(`"sealed":"`), []byte(`"sealed":"AAAA`), 1) })()
			r.another(t, source).want(t, r.key.Load(), unavailable)
		},
	} {
		t.Run(name, func(t *testing.T) {
			home := statetest.NewHome(folder.New(t.TempDir()))
			testkit.OnSimulatedClock(t, func(t *testing.T) { run(t, firstReplica(t, home)) })
		})
	}
}

// Each bubble's clock starts at the same time, so the second finds it set back.
func TestStoredKeysFromTheFuture(t *testing.T) {
	t.Parallel()
	source := token.Source{URL: "http://127.0.0.1/keys"}
	for _, ahead := range []time.Duration{30 * time.Second, time.Hour} {
		home := statetest.NewHome(folder.New(t.TempDir()))
		var early replica
		var stored []byte
		testkit.OnSimulatedClock(t, func(t *testing.T) {
			time.Sleep(ahead)
			early = firstReplica(t, home)
			stored, _ = home.Store.Get(t.Context(), issuerkeys.Document)
		})
		// A folder's locks cannot pass from one bubble to another.
		home.Store = folder.New(t.TempDir())
		early.home = home
		testkit.OnSimulatedClock(t, func(t *testing.T) {
			testkit.Check(t, home.Store.Update(t.Context(), issuerkeys.Document, func([]byte) ([]byte, error) { return stored, nil }))
			early.another(t, source).want(t, early.key.Load(), protocol.IssuerKeysUnavailable)
			if ahead < time.Minute {
				return
			}
			// Nor does it keep a true fetch out, or count once its time has come.
			truthful := firstReplica(t, home)
			time.Sleep(2 * ahead)
			next := truthful.another(t, source)
			next.want(t, truthful.key.Load(), "")
			next.want(t, early.key.Load(), protocol.IssuerKeysUnavailable)
		})
	}
}
