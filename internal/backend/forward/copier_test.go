package forward

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/store"
	"kacls/internal/testkit/statetest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// inbox is a receiver that can be made to fail.
type inbox struct {
	lines   []string
	largest int
	failure error
}

func (i *inbox) Send(_ context.Context, lines [][]byte) error {
	if i.failure != nil {
		return i.failure
	}
	for _, line := range lines {
		i.lines = append(i.lines, string(line))
	}
	i.largest = max(i.largest, len(slices.Concat(lines...)))
	return nil
}

func (i *inbox) wantEachOnce(t *testing.T, s store.Store) {
	t.Helper()
	var want []string
	check(t, s.Scan(t.Context(), func(line auditlog.Line) error {
		want = append(want, string(line.Text))
		return nil
	}))
	if slices.Sort(want); !slices.Equal(slices.Sorted(slices.Values(i.lines)), want) {
		t.Fatalf("the receiver has %d lines, and they are not the log's %d", len(i.lines), len(want))
	}
}

// writeChain adds a chain of n records.
func writeChain(t *testing.T, s store.Store, n int, reason string) {
	log := audit.NewLog(s.NewSink(), func() secret.Bytes { return secret.New(make([]byte, 32)) }, slog.New(slog.DiscardHandler))
	var writers sync.WaitGroup
	for range n {
		writers.Go(func() {
			if err := log.Append(audit.Record{Time: time.Now(), Reason: reason}); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	check(t, log.Close())
}

func TestBacklogGoesInBoundedBatches(t *testing.T) {
	const batchLines, batchBytes = 1000, 1 << 20
	synctest.Test(t, func(t *testing.T) {
		s, to := folder.New(t.TempDir()), &inbox{failure: errors.New("down")}
		writeChain(t, s, batchLines+1, "")
		writeChain(t, s, 25, strings.Repeat("x", batchBytes/10))
		writeChain(t, s, 1, "")
		copier := New(follower(s), statetest.NewHome(s).Gate(), "test", to)
		if err := copier.Step(t.Context()); !errors.Is(err, to.failure) {
			t.Fatalf("got %v", err)
		}
		to.failure = nil
		check(t, copier.Step(t.Context()))
		check(t, copier.Step(t.Context()))
		if to.wantEachOnce(t, s); to.largest > batchBytes*12/10 {
			t.Errorf("a batch had %d bytes", to.largest)
		}
	})
}

// stopping ends a step at the worst moment, as a shutdown can.
type stopping struct {
	*inbox
	stop context.CancelFunc
}

func (s stopping) Send(ctx context.Context, lines [][]byte) error {
	defer s.stop()
	return s.inbox.Send(ctx, lines)
}

// heedful refuses a write whose context has ended, as a database does.
type heedful struct{ store.Store }

func (h heedful) Update(ctx context.Context, name store.Name, change func([]byte) ([]byte, error)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return h.Store.Update(ctx, name, change)
}

func TestShutdownBetweenSendingAndSavingRepeatsNothing(t *testing.T) {
	s, to := heedful{folder.New(t.TempDir())}, &inbox{}
	writeChain(t, s, 3, "")
	ctx, stop := context.WithCancel(t.Context())
	home := statetest.NewHome(s)
	copier := New(follower(s), home.Gate(), "test", stopping{to, stop})
	if err := copier.Step(ctx); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	check(t, errors.Join(copier.Finish(t.Context()), New(follower(s), home.Gate(), "test", to).Step(t.Context())))
	to.wantEachOnce(t, s)
}

func TestReplicasTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, to, ctx := folder.New(t.TempDir()), &inbox{}, t.Context()
		home := statetest.NewHome(s)
		a, b := New(follower(s), home.Gate(), "test", to), New(follower(s), home.Gate(), "test", to)
		for range 4 {
			writeChain(t, s, 1, "")
			check(t, errors.Join(a.Step(ctx), b.Step(ctx)))
			to.wantEachOnce(t, s)
			time.Sleep(lease / 2)
		}

		// a hangs for longer than its lease, and then wakes up.
		writeChain(t, s, 1, "")
		time.Sleep(lease)
		check(t, b.Step(ctx))
		to.wantEachOnce(t, s)
		check(t, a.Step(ctx))
		to.wantEachOnce(t, s)

		// b stops during an outage, and a need not wait for the lease.
		writeChain(t, s, 1, "")
		to.failure = errors.New("down")
		if err := b.Finish(ctx); !errors.Is(err, to.failure) {
			t.Fatalf("got %v", err)
		}
		to.failure = nil
		check(t, a.Step(ctx))
		to.wantEachOnce(t, s)
	})
}

func TestEditedCursorSkipsNoRecord(t *testing.T) {
	for name, c := range map[string]struct {
		sealedBefore bool
		sent         int
	}{"past the end, in format 1": {false, 1e9}, "at the end, in place of a sealed one": {true, 3}} {
		s, to := folder.New(t.TempDir()), &inbox{}
		home := statetest.NewHome(s)
		home.Keys.Upgraded = true
		writeChain(t, s, 3, "")
		if c.sealedBefore {
			check(t, New(follower(s), home.Gate(), "test", &inbox{}).Finish(t.Context()))
		}
		heads, err := s.Heads(t.Context())
		check(t, err)
		head, err := auditlog.LinkOf(heads[0])
		check(t, err)
		check(t, os.WriteFile(s.Path("copy-test"), fmt.Appendf(nil, `{"format":1,"value":{"sent":{%q:%d}}}`, head.Chain, c.sent), 0o600))
		check(t, New(follower(s), home.Gate(), "test", to).Step(t.Context()))
		to.wantEachOnce(t, s)
		if reported := len(home.Records()); reported != 2 {
			t.Errorf("%s: the repair has %d records, want its beginning and its end", name, reported)
		}
	}
}

// In each case the write itself succeeds.
func TestSyslogUnreadIsNotDelivered(t *testing.T) {
	for name, serve := range map[string]func(conn *net.TCPConn, giveUp func()){
		"turned away": func(conn *net.TCPConn, _ func()) { _ = conn.CloseWrite() },
		"killed": func(conn *net.TCPConn, _ func()) {
			_, _ = conn.Read(make([]byte, 1))
			_ = conn.Close()
		},
		"killed at the end": func(conn *net.TCPConn, _ func()) {
			_, _ = io.Copy(io.Discard, conn)
			_ = errors.Join(conn.SetLinger(0), conn.Close())
		},
		"hung": func(_ *net.TCPConn, giveUp func()) { time.AfterFunc(200*time.Millisecond, giveUp) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
			check(t, err)
			defer listener.Close()
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			sent := make(chan error)
			go func() {
				sent <- (&SyslogReceiver{Server: Syslog{Address: listener.Addr().String()}}).Send(ctx, [][]byte{[]byte("{}")})
			}()
			conn, err := listener.AcceptTCP()
			check(t, err)
			defer conn.Close()
			if serve(conn, cancel); <-sent == nil {
				t.Error("the records count as delivered")
			}
		})
	}
}

// follower trusts the key that these tests sign with.
func follower(log auditlog.Archive) auditlog.Follower {
	public := ed25519.PublicKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))[ed25519.SeedSize:])
	keys := func() auditlog.Keys { return auditlog.Keys{Current: []ed25519.PublicKey{public}} }
	return auditlog.Follower{Log: log, Keys: keys, Logger: slog.New(slog.DiscardHandler)}
}
