package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"kacls/internal/backend/custodian/locate"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/custody"
	"kacls/internal/core/keys"
	"kacls/internal/core/limit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/server"
	"kacls/internal/core/service"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// faultySite is the service in this process, on a real folder, with parts that
// a test can break. It runs on synctest's clock, so no deadline passes while
// there is work to do, and a goroutine that is left behind fails the test.
type faultySite struct {
	*site.Site
	service *service.Service
	keys    *keyring.Keeper

	flush, custodian, gmailKeys stall
	flushFails                  atomic.Bool
	clockStep                   atomic.Int64
}

func withFaultySite(t *testing.T, test func(*testing.T, *faultySite)) {
	t.Helper()
	f := &faultySite{Site: site.New(t)}
	f.Configure(t, "")
	f.Run(t, "keys", "init")
	synctest.Test(t, func(t *testing.T) {
		d, logger := f.Open(t), slog.New(slog.DiscardHandler)
		root := func(ctx context.Context) (custody.Key, error) {
			return locate.Locator{Dir: f.Dir}.Open(ctx, d.Config.RootKey)
		}
		f.keys = d.Keys
		f.keys.Devices = keys.NewDevices(func(ctx context.Context, _ custody.URI) (custody.Key, error) {
			key, err := root(ctx)
			return stallingKey{key, &f.custodian}, err
		})
		testkit.Check(t, d.Blocks.Refresh(t.Context()))
		log := audit.NewLog(faultySink{d.Store.NewSink(), f}, d.Keys.Ring().AuditSigner, logger)
		t.Cleanup(func() { testkit.Check(t, log.Close()) })

		d.Config.Tokens.Providers[0].Keys = token.Source{URL: f.Corp.KeysURL}
		now := func() time.Time { return time.Now().Add(time.Duration(f.clockStep.Load())) }
		f.service = service.New(service.Parts{Keys: f.keys.Lookup, Audit: log, Blocks: d.Blocks, Limits: limit.New(2).Tenant(), Tally: d.Tally, Now: now, Logger: logger},
			d.Settings(d.Config, token.NewVerifier(token.Settings{}, socketless(f.serveKeys), logger)))
		f.HTTP = &http.Client{Transport: socketless(server.NewHandler(f.service, server.Options{URL: d.Config.URL, Logger: logger}).ServeHTTP)}
		test(t, f)
		f.WantLogVerifies(t)
	})
}

func (f *faultySite) serveKeys(w http.ResponseWriter, r *http.Request) {
	for _, issuer := range []*sandbox.Issuer{f.Corp, f.Drive, f.Gmail} {
		if r.URL.String() == issuer.KeysURL && (issuer != f.Gmail || f.gmailKeys.wait(r.Context()) == nil) {
			_, _ = w.Write(issuer.KeySet())
		}
	}
}

// crowd sends n unwraps at once, and returns when each is answered or stuck.
func (f *faultySite) crowd(t *testing.T, n int, body sandbox.Body) <-chan sandbox.Reply {
	t.Helper()
	replies := make(chan sandbox.Reply, n)
	for range n {
		go func() {
			reply, err := f.Post(t.Context(), "unwrap", body)
			if err != nil {
				// The test may have ended, so its reader reports this.
				reply = sandbox.Reply{Text: []byte(err.Error())}
			}
			replies <- reply
		}()
	}
	// Long enough for a busy log to stop gathering records, and far from any deadline.
	time.Sleep(100 * time.Millisecond)
	synctest.Wait()
	return replies
}

type socketless http.HandlerFunc

func (serve socketless) RoundTrip(r *http.Request) (*http.Response, error) {
	reply := httptest.NewRecorder()
	serve(reply, r)
	return reply.Result(), r.Context().Err()
}

// stall makes a part hang.
type stall struct{ over atomic.Pointer[chan struct{}] }

func (s *stall) begin() (end func()) {
	over := make(chan struct{})
	s.over.Store(&over)
	return sync.OnceFunc(func() { close(over) })
}

func (s *stall) wait(ctx context.Context) error {
	if over := s.over.Load(); over != nil {
		select {
		case <-*over:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

type stallingKey struct {
	custody.Key
	stall *stall
}

func (k stallingKey) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	if err := k.stall.wait(ctx); err != nil {
		return secret.Bytes{}, err
	}
	return k.Key.Open(ctx, sealed, label)
}

type faultySink struct {
	audit.Sink
	site *faultySite
}

// Append fails as fsync does: after the lines are written.
func (s faultySink) Append(ctx context.Context, batch audit.Batch) error {
	if err := s.site.flush.wait(ctx); err != nil {
		return err
	}
	if err := s.Sink.Append(ctx, batch); err != nil || !s.site.flushFails.Load() {
		return err
	}
	return errors.New("input/output error")
}

func TestRequestsPastTheLimitAreShedAndCounted(t *testing.T) {
	t.Parallel()
	withFaultySite(t, func(t *testing.T, f *faultySite) {
		const places, extra = limit.MaxWorking, 20
		body := f.Tokens(site.Alice, token.RoleReader, site.Doc).With("wrapped_key", f.Wrap(t, site.Doc, site.DataKey))
		release := f.flush.begin()
		held := f.crowd(t, places, body)
		for range extra {
			site.WantUnavailable(t, f.MustPost(t, "unwrap", body), protocol.Overloaded)
		}
		if len(held) > 0 {
			t.Fatalf("%d requests were answered before their records were flushed", len(held))
		}
		release()
		for range places {
			site.WantKey(t, <-held, site.DataKey)
		}
		site.WantKey(t, f.MustPost(t, "unwrap", body), site.DataKey)

		// The count outlasts a failed attempt to record it.
		release = f.flush.begin()
		if f.service.RecordSuppressed() == nil {
			t.Fatal("a flush that hangs was taken for a success")
		}
		// Until the write has given up too, or it would land late and count twice.
		time.Sleep(time.Second)
		release()
		testkit.Check(t, f.service.RecordSuppressed())
		var unwraps, shed uint64
		for _, r := range f.Records(t) {
			switch r.Operation {
			case protocol.Unwrap:
				unwraps++
			case protocol.AuditSuppressed:
				shed += r.Count
			default:
			}
		}
		if unwraps != places+1 || shed != extra {
			t.Errorf("the log has %d unwraps and counts %d as shed", unwraps, shed)
		}
	})
}

func TestNoKeyWhileTheFlushFailsOrHangs(t *testing.T) {
	t.Parallel()
	withFaultySite(t, func(t *testing.T, f *faultySite) {
		blob := f.Wrap(t, site.Doc, site.DataKey)
		for _, fault := range []func() (end func()){
			f.flush.begin,
			func() func() { f.flushFails.Store(true); return func() { f.flushFails.Store(false) } },
		} {
			end := fault()
			for range 3 {
				site.WantUnavailable(t, f.Unwrap(t, site.Doc, blob), protocol.AuditUnavailable)
			}
			end()
			reply := f.Unwrap(t, site.Doc, blob)
			site.WantKey(t, reply, site.DataKey)
			f.Record(t, reply)
		}
	})
}

// wantHangContained sends more requests for a part that hangs than may wait for it.
func (f *faultySite) wantHangContained(t *testing.T, part *stall, needy sandbox.Body, spared []byte, code protocol.Code) {
	t.Helper()
	const extra = 10
	end := part.begin()
	replies := f.crowd(t, limit.Places+extra, needy)
	if len(replies) != extra {
		t.Errorf("%d requests were refused without waiting, want %d", len(replies), extra)
	}
	site.WantKey(t, f.Unwrap(t, site.Doc, spared), site.DataKey)
	for range limit.Places + extra {
		site.WantUnavailable(t, <-replies, code)
	}
	end()
	time.Sleep(10 * time.Second)
	site.WantKey(t, f.MustPost(t, "unwrap", needy), site.DataKey)
}

func TestHangingKeySetEndpointSparesOtherIssuers(t *testing.T) {
	t.Parallel()
	withFaultySite(t, func(t *testing.T, f *faultySite) {
		blob := f.Wrap(t, site.Doc, site.DataKey)
		needy := f.Tokens(site.Alice, token.RoleReader, site.Doc).With("wrapped_key", blob).
			With("authorization", f.Gmail.Sign(f.Gmail.Authorization(f.URL, site.Alice, token.RoleReader, site.Doc)))
		f.wantHangContained(t, &f.gmailKeys, needy, blob, protocol.IssuerKeysUnavailable)
	})
}

func TestHangingCustodianSparesOtherVersions(t *testing.T) {
	t.Parallel()
	withFaultySite(t, func(t *testing.T, f *faultySite) {
		local := f.Wrap(t, site.Doc, site.DataKey)
		_, err := f.keys.Change(t.Context(), keyring.Proposal{
			Act: state.Act{Record: audit.Record{Operation: protocol.KeysRotate}},
			Edit: func(r *keyring.Ring, _ *audit.Record) error {
				_, err := r.Rotate(time.Now(), keyring.Material{Resident: "file:resident.key"}, 0)
				return err
			},
		})
		testkit.Check(t, err)
		needy := f.Tokens(site.Alice, token.RoleReader, site.Doc).With("wrapped_key", f.Wrap(t, site.Doc, site.DataKey))
		f.wantHangContained(t, &f.custodian, needy, local, protocol.CustodianUnavailable)
	})
}

func TestClockStepsBothWays(t *testing.T) {
	t.Parallel()
	withFaultySite(t, func(t *testing.T, f *faultySite) {
		old := f.Tokens(site.Alice, token.RoleReader, site.Doc).With("wrapped_key", f.Wrap(t, site.Doc, site.DataKey))
		site.WantKey(t, f.MustPost(t, "unwrap", old), site.DataKey)
		for _, c := range []struct {
			step time.Duration
			code protocol.Code
		}{{48 * time.Hour, protocol.AuthnExpired}, {-48 * time.Hour, protocol.AuthnNotYetValid}} {
			f.clockStep.Store(int64(c.step))
			site.WantRefused(t, f.MustPost(t, "unwrap", old), http.StatusUnauthorized, c.code)

			now := time.Now().Add(c.step)
			times := site.Edits{"iat": now.Unix(), "exp": now.Add(time.Hour).Unix()}
			reply := f.MustPost(t, "unwrap", old.With("authentication", f.Corp.Sign(times.ApplyTo(f.Corp.Identity(site.Alice)))).
				With("authorization", f.Drive.Sign(times.ApplyTo(f.Drive.Authorization(f.URL, site.Alice, token.RoleReader, site.Doc)))))
			site.WantKey(t, reply, site.DataKey)
			if r := f.Record(t, reply); r.Outcome != audit.Allowed || !r.Time.Equal(now) {
				t.Errorf("the record is %s at %v, and the clock says %v", r.Outcome, r.Time, now)
			}
		}
		f.clockStep.Store(0)
		site.WantKey(t, f.MustPost(t, "unwrap", old), site.DataKey)
	})
}

func TestOthersAreServedBesideStalledConnections(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	blob := s.Wrap(t, site.Doc, site.DataKey)
	head := "POST /v1/unwrap HTTP/1.1\r\nHost: " + s.Address + "\r\n"
	starts := []string{"", head, fmt.Sprintf("%sContent-Length: %d\r\n\r\n{", head, server.MaxBody)}
	for i := range 1000 {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", s.Address)
		testkit.Check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = io.WriteString(conn, starts[i%len(starts)])
		testkit.Check(t, err)
	}
	s.HTTP.CloseIdleConnections()
	site.WantKey(t, s.Unwrap(t, site.Doc, blob), site.DataKey)
}
