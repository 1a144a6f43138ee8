package grants

import (
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/base/address"
	"kacls/internal/core/audit"
	"kacls/internal/core/takeout"
	"kacls/internal/state"
	"kacls/internal/testkit"
	"kacls/internal/testkit/statetest"
)

var (
	asker    = state.Author{Email: "asker@example.com"}
	approver = state.Author{Email: "approver@example.com"}
	use      = takeout.Use{Admin: asker.Email, Approvers: []address.Email{approver.Email}}
)

var (
	start   = time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)
	request = takeout.Request{Reason: "why", Seconds: 3600, MaxKeys: 10}
)

func newLedger(t *testing.T) Ledger {
	t.Parallel()
	return ledgerAt(statetest.NewHome(folder.Documents{Dir: t.TempDir()}))
}

func ledgerAt(home *statetest.Home) Ledger {
	return NewLedger(home.Gate(), func(address.Email) bool { return true })
}

func ask(t *testing.T, l Ledger, now time.Time) takeout.ID {
	t.Helper()
	id, err := l.Ask(t.Context(), asker, request, now)
	testkit.Check(t, err)
	return id
}

func TestTimeRunsFromApproval(t *testing.T) {
	l := newLedger(t)
	id, lapse := ask(t, l, start), start.Add(takeout.Patience)
	if l.Approve(t.Context(), approver, id, lapse) == nil {
		t.Fatal("a lapsed request was approved")
	}
	approved := lapse.Add(-time.Second)
	if err := l.Approve(t.Context(), approver, id, approved); err != nil {
		t.Fatal(err)
	}
	for after, want := range map[time.Duration]error{time.Hour - 1: nil, time.Hour: takeout.ErrNoGrant} {
		if _, err := l.Spend(t.Context(), use, approved.Add(after)); !errors.Is(err, want) {
			t.Errorf("after %v: got %v, want %v", after, err, want)
		}
	}
}

func TestNoApprovalWithoutItsRecord(t *testing.T) {
	t.Parallel()
	home := statetest.NewHome(folder.Documents{Dir: t.TempDir()})
	l := ledgerAt(home)
	id := ask(t, l, start)
	unrecorded := errors.New("the log is full")
	home.RefuseRecords(func(audit.Record) error { return unrecorded })
	if err := l.Approve(t.Context(), approver, id, start); !errors.Is(err, unrecorded) {
		t.Fatalf("got %v", err)
	}
	if _, err := l.Spend(t.Context(), use, start); !errors.Is(err, takeout.ErrNoGrant) {
		t.Errorf("got %v, want no grant", err)
	}
}

func TestLedgerStaysShort(t *testing.T) {
	l := newLedger(t)
	oldest := ask(t, l, start)
	for range maxClosed + 5 {
		if err := l.End(t.Context(), asker, ask(t, l, start), start); err != nil {
			t.Fatal(err)
		}
	}
	for range maxOpenEach - 1 {
		ask(t, l, start)
	}
	if _, err := l.Ask(t.Context(), asker, request, start); err == nil {
		t.Error("one admin has more than the limit of open grants")
	}
	if _, err := l.Ask(t.Context(), approver, request, start); err != nil {
		t.Errorf("another admin cannot ask: %v", err)
	}
	if all, err := l.All(t.Context()); err != nil || len(all) != maxClosed+maxOpenEach+1 || all[len(all)-1].ID != oldest {
		t.Errorf("got %d grants and %v, want every open one and %d closed", len(all), err, maxClosed)
	}
}

func TestCopiesOfTheLedgerMerge(t *testing.T) {
	t.Parallel()
	documents := folder.Documents{Dir: t.TempDir()}
	home := statetest.NewHome(documents)
	a, b := ledgerAt(home), ledgerAt(home)
	ended, id := ask(t, a, start), ask(t, a, start)
	testkit.Check(t, a.Approve(t.Context(), approver, id, start))
	older, err := documents.Get(t.Context(), Document)
	testkit.Check(t, err)
	spend := func(l Ledger, n int) {
		for range n {
			_, err := l.Spend(t.Context(), use, start)
			testkit.Check(t, err)
		}
	}
	spend(a, 6)
	testkit.Check(t, a.End(t.Context(), asker, ended, start))
	for range maxClosed + 1 {
		testkit.Check(t, a.End(t.Context(), asker, ask(t, a, start), start))
	}
	testkit.Check(t, os.WriteFile(documents.Path(Document), older, 0o600))
	spend(b, 4)
	testkit.Check(t, a.Sync(t.Context()))
	all, err := ledgerAt(home).All(t.Context())
	if testkit.Check(t, err); slices.ContainsFunc(all, func(g takeout.Grant) bool { return g.Open(start) }) {
		t.Errorf("a grant that was used up or ended is open again: %+v", all[len(all)-2:])
	}
}
