package state_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/state"
	"kacls/internal/state/replicas"
	"kacls/internal/state/store"
	"kacls/internal/testkit"
	"kacls/internal/testkit/statetest"
)

// snapshot returns what puts the document back as it is now.
func snapshot(t *testing.T, place store.Documents) func() {
	t.Helper()
	saved, err := place.Get(t.Context(), switchesName)
	testkit.Check(t, err)
	return func() {
		testkit.Check(t, place.Update(t.Context(), switchesName, func([]byte) ([]byte, error) { return saved, nil }))
	}
}

// cloneOf has a store of its own, and the same keys and mirror.
func cloneOf(t *testing.T, home *statetest.Home) *statetest.Home {
	dir := t.TempDir()
	testkit.Check(t, os.CopyFS(dir, os.DirFS(home.Store.(folder.Documents).Dir)))
	return &statetest.Home{Store: folder.Documents{Dir: dir}, Mirror: home.Mirror, Keys: home.Keys}
}

func forksOf(t *testing.T, p process) string {
	t.Helper()
	forks, err := p.gate.Forks(t.Context())
	testkit.Check(t, err)
	return fmt.Sprint(forks)
}

func TestRepairSaysWhatItPutBack(t *testing.T) {
	home := newHome(t)
	running := startProcess(home)
	running.turnOn(t, "a")
	rollBack := snapshot(t, home.Store)
	running.turnOff(t, "a")

	for name, p := range map[string]process{"from memory": running, "from the mirror": startProcess(home)} {
		rollBack()
		before := len(home.Records())
		testkit.Check(t, p.Sync(t.Context()))
		wantStored(t, home, "{[a] [a]}")
		wantRecords(t, home.Records()[before:], "change.begun pending: a off", "state.healed allowed: a off")
		if p.gate.Repairs() != 1 || forksOf(t, p) != "[]" {
			t.Errorf("%s: %d repairs, and the forks %s", name, p.gate.Repairs(), forksOf(t, p))
		}
	}
}

func TestRepairIsNoPartOfAnAuthorsChange(t *testing.T) {
	home := newHome(t)
	startProcess(home).turnOn(t, "a")
	rollBack := snapshot(t, home.Store)
	startProcess(home).turnOff(t, "a")
	rollBack()
	before := len(home.Records())
	startProcess(home).turnOn(t, "b")
	wantRecords(t, home.Records()[before:],
		"change.begun pending: a off", "state.healed allowed: a off", "change.begun pending: b on", "block.add allowed: b on")
}

func TestForkIsHeldAcrossRestarts(t *testing.T) {
	ctx := t.Context()
	home := newHome(t)
	running := startProcess(home)
	running.turnOn(t, "a")
	clone := startProcess(cloneOf(t, home))
	clone.turnOff(t, "a")

	before := len(home.Records())
	const held = "held, and not applied here: a off"
	for _, p := range []process{running, running, startProcess(home)} {
		testkit.Check(t, p.Sync(ctx))
		wantStored(t, home, "{[a] []}")
		if p.Value().Off != nil || forksOf(t, p) != "["+held+"]" {
			t.Errorf("the process has %v, and the forks %s", p.Value(), forksOf(t, p))
		}
		// The clone goes on running, and puts its copy back.
		testkit.Check(t, clone.Sync(ctx))
	}
	wantRecords(t, home.Records()[before:], "change.begun pending: "+held, "state.forked allowed: "+held)

	testkit.Check(t, running.Sync(ctx))
	_, err := running.gate.DismissForks(ctx, state.Author{})
	testkit.Check(t, err)
	restarted := startProcess(home)
	testkit.Check(t, restarted.Sync(ctx))
	if restarted.Value().Off != nil || forksOf(t, restarted) != "[]" {
		t.Errorf("after the dismissal, a process has %v and the forks %s", restarted.Value(), forksOf(t, restarted))
	}
}

func TestForkOfADocumentThatWasNeverWritten(t *testing.T) {
	home := newHome(t)
	running := startProcess(home)
	testkit.Check(t, running.Sync(t.Context()))
	startProcess(cloneOf(t, home)).turnOn(t, "a")
	testkit.Check(t, running.Sync(t.Context()))
	_, err := running.gate.DismissForks(t.Context(), state.Author{})
	testkit.Check(t, err)
	restarted := startProcess(home)
	testkit.Check(t, restarted.Sync(t.Context()))
	if running.Value().On != nil || restarted.Value().On != nil {
		t.Errorf("the clone's decision is applied: %v and %v", running.Value(), restarted.Value())
	}
}

func TestCommandLeavesTheMirrorToARunningReplica(t *testing.T) {
	ctx := t.Context()
	home := newHome(t)
	running := startProcess(home)
	running.turnOn(t, "a")
	testkit.Check(t, replicas.In(home.Store).Announce(ctx, "replica", replicas.Replica{Format: 3}))
	startProcess(cloneOf(t, home)).turnOff(t, "a")

	judged := make(chan error, 1)
	time.AfterFunc(200*time.Millisecond, func() { judged <- running.Sync(ctx) })
	startProcess(home).turnOn(t, "b")
	testkit.Check(t, <-judged)
	wantStored(t, home, "{[a b] []}")
}

func TestReplicaLeavesARollbackToOneThatSawIt(t *testing.T) {
	ctx := t.Context()
	home := newHome(t)
	writer := startProcess(home)
	writer.turnOn(t, "a")
	other := startProcess(home)
	testkit.Check(t, other.Sync(ctx))
	testkit.Check(t, replicas.In(home.Store).Announce(ctx, "writer", replicas.Replica{Format: 3}))
	rollBack := snapshot(t, home.Store)
	writer.turnOff(t, "a")
	rollBack()

	repaired := make(chan error, 1)
	time.AfterFunc(200*time.Millisecond, func() { repaired <- writer.Sync(ctx) })
	testkit.Check(t, other.Sync(ctx))
	testkit.Check(t, <-repaired)
	if other.Value().Off == nil || forksOf(t, other) != "[]" {
		t.Errorf("the other replica has %v, and the forks %s", other.Value(), forksOf(t, other))
	}
}

func TestOtherStoreOfAnImportIsNoFork(t *testing.T) {
	ctx := t.Context()
	home := newHome(t)
	running := startProcess(home)
	running.turnOn(t, "a")
	testkit.Check(t, running.gate.MarkImport(ctx, home.Store, time.Now().Add(time.Hour)))
	startProcess(cloneOf(t, home)).turnOn(t, "b")
	before := len(home.Records())
	testkit.Check(t, running.Sync(ctx))
	wantStored(t, home, "{[a b] []}")
	wantRecords(t, home.Records()[before:], "change.begun pending: b on", "database.import allowed: b on")
}
