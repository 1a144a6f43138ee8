package blocklist_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"kacls/internal/backend/folder"
	"kacls/internal/base/mistake"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/state"
	"kacls/internal/state/blocklist"
	"kacls/internal/testkit"
	"kacls/internal/testkit/statetest"
)

var alice, bob = blocks.Target{User: "alice@example.com"}, blocks.Target{User: "bob@example.com"}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func add(t *testing.T, list *blocklist.List, target blocks.Target, reason string) error {
	_, err := list.Add(t.Context(), state.Author{}, target, reason)
	return err
}

func lift(t *testing.T, list *blocklist.List, target blocks.Target) error {
	return list.Lift(t.Context(), state.Author{}, target, "", "")
}

// blockingAlice returns a list in force, its store and its home.
func blockingAlice(t *testing.T) (*blocklist.List, folder.Documents, *statetest.Home) {
	documents := folder.Documents{Dir: t.TempDir()}
	home := statetest.NewHome(documents)
	list := blocklist.New(home.Gate())
	check(t, add(t, list, alice, ""))
	return list, documents, home
}

const deleted = "deleted"

// damage is what no list of format 1 can be.
var damage = []string{
	deleted, "", "\x00\x00\x00\x00", `{"format":1,"value":{"blocks":[`, `{}`, `{"format":1}`, `{"format":1,"value":{"blocsk":[]}}`,
	`{"format":1,"value":{"blocks":[{"usre":"alice@example.com"}]}}`, `{"format":1,"value":{"blocks":[{"user":"Alice@example.com"}]}}`,
}

func harm(t *testing.T, documents folder.Documents, text string) {
	if path := documents.Path(blocklist.Document); text == deleted {
		check(t, os.RemoveAll(path))
	} else {
		check(t, os.WriteFile(path, []byte(text), 0o600))
	}
}

func wantLost(t *testing.T, home *statetest.Home, text string) {
	t.Helper()
	ctx, fresh := t.Context(), blocklist.New(home.Gate())
	_, listing := fresh.All(ctx)
	for act, err := range map[string]error{"adding": add(t, fresh, bob, ""), "listing": listing, "starting": fresh.Refresh(ctx)} {
		if err == nil || !strings.Contains(err.Error(), "kacls block reset") {
			t.Errorf("%q: %s gives %v", text, act, err)
		}
	}
}

func TestDamageLiftsNoBlock(t *testing.T) {
	_, others, _ := blockingAlice(t)
	anotherTenants, err := others.Get(t.Context(), blocklist.Document)
	check(t, err)
	for _, text := range append(slices.Clone(damage), `{"format":1,"value":{"blocks":[]}}`, string(anotherTenants)) {
		running, documents, home := blockingAlice(t)
		harm(t, documents, text)
		wantLost(t, home, text)

		check(t, running.Refresh(t.Context()))
		healed := blocklist.New(home.Gate())
		if check(t, healed.Refresh(t.Context())); !running.Has(alice) || !healed.Has(alice) {
			t.Errorf("%q lifts the block", text)
		}

		harm(t, documents, text)
		check(t, blocklist.New(home.Gate()).Reset(t.Context(), state.Author{}))
		if all, err := blocklist.New(home.Gate()).All(t.Context()); err != nil || len(all) > 0 {
			t.Errorf("%q: after a reset, got %v, %v", text, all, err)
		}
	}
}

func TestDamageToFormat1LiftsNoBlock(t *testing.T) {
	for _, text := range damage {
		documents := folder.Documents{Dir: t.TempDir()}
		check(t, os.WriteFile(documents.Path("blocks-begun"), []byte("{}"), 0o600))
		harm(t, documents, text)
		home := statetest.NewHome(documents)
		home.Keys.Upgraded = true
		wantLost(t, home, text)
	}
}

func TestLiftUndoesOnlyTheBlocksThatItKnew(t *testing.T) {
	running, documents, home := blockingAlice(t)
	ctx := t.Context()
	check(t, add(t, running, bob, ""))
	older, err := documents.Get(ctx, blocklist.Document)
	check(t, err)
	check(t, add(t, running, alice, "again"))
	harm(t, documents, string(older))
	stale := blocklist.New(home.Gate())
	check(t, errors.Join(lift(t, stale, alice), lift(t, stale, bob), running.Refresh(ctx), stale.Refresh(ctx)))
	if !stale.Has(alice) || !running.Has(alice) || running.Has(bob) {
		t.Errorf("alice is blocked: %v; bob: %v", running.Has(alice), running.Has(bob))
	}
}

func TestEmptiedStoreLiftsNoBlock(t *testing.T) {
	list, documents, _ := blockingAlice(t)
	check(t, os.RemoveAll(documents.Dir))
	if err := list.Refresh(t.Context()); err == nil || !list.Has(alice) {
		t.Errorf("got %v, and blocked is %v", err, list.Has(alice))
	}
}

func TestRefusedChangesLeaveTheList(t *testing.T) {
	list, _, home := blockingAlice(t)
	ctx := t.Context()
	refused := []error{lift(t, list, bob), list.Reset(ctx, state.Author{})}
	home.RefuseRecords(func(audit.Record) error { return errors.New("no record") })
	refused = append(refused, add(t, list, bob, ""), lift(t, list, alice))
	for i, err := range refused {
		if check(t, list.Refresh(ctx)); err == nil || !list.Has(alice) || list.Has(bob) {
			t.Errorf("change %d: got %v", i, err)
		}
	}
}

func TestUnsealedListCountsOnlyAfterAnUpgrade(t *testing.T) {
	const unsealed = `{"format":1,"value":{"blocks":[{"user":"alice@example.com"}]}}`
	documents := folder.Documents{Dir: t.TempDir()}
	home := statetest.NewHome(documents)
	harm(t, documents, unsealed)
	wantLost(t, home, unsealed)

	home.Keys.Upgraded = true
	upgraded := blocklist.New(home.Gate())
	if _, err := upgraded.Load(t.Context()); err != nil || !upgraded.Has(alice) {
		t.Errorf("the list of format 1 gives %v", err)
	}

	// An upgrade from a release that never blocked anyone leaves no such opening either.
	harm(t, documents, deleted)
	check(t, blocklist.New(home.Gate()).LeaveFormat1(t.Context()))
	harm(t, documents, unsealed)
	wantLost(t, home, unsealed)
}

func TestSecondBlockKeepsTheFirstAndOutlivesAStaleLift(t *testing.T) {
	list, _, _ := blockingAlice(t)
	ctx := t.Context()
	seen, err := list.All(ctx)
	check(t, err)
	responder := state.Author{Email: "responder@example.com"}
	for range 2 {
		earlier, err := list.Add(ctx, responder, alice, "stolen again")
		if err != nil || earlier == nil || *earlier != seen[0].Decision {
			t.Fatalf("got %+v and %v, want the first block", earlier, err)
		}
	}
	now, err := list.All(ctx)
	check(t, err)
	if len(now) != 1 || now[0].Decision != seen[0].Decision || len(now[0].Again) != 1 || now[0].Again[0].By != "responder@example.com" {
		t.Errorf("the list is %+v", now)
	}

	err = list.Lift(ctx, state.Author{}, alice, "", seen[0].Seen)
	if !mistake.Is(err) || !list.Has(alice) {
		t.Errorf("a lift from before the second block gives %v", err)
	}
	check(t, list.Lift(ctx, state.Author{}, alice, "", now[0].Seen))
	if list.Has(alice) {
		t.Error("a lift of what its author saw leaves the block")
	}
}

func TestListSavedByAnEditor(t *testing.T) {
	_, documents, home := blockingAlice(t)
	text, err := documents.Get(t.Context(), blocklist.Document)
	check(t, err)
	for form, saved := range testkit.AsSaved(string(text)) {
		check(t, os.WriteFile(documents.Path(blocklist.Document), saved, 0o600))
		list := blocklist.New(home.Gate())
		if err := list.Refresh(t.Context()); err != nil || !list.Has(alice) {
			t.Errorf("%s: got %v", form, err)
		}
	}
}

func TestTargetsThatCouldNeverMatch(t *testing.T) {
	for _, c := range [][2]string{
		{"", " "}, {"a@example.com", "//doc"}, {"alice", ""}, {"*@example.com", ""}, {"<a@example.com>", ""}, {"mailto:a@example.com", ""},
		{"a@example.com,", ""}, {"a@example.com\u200b", ""}, {"", "https://docs.google.com/document/d/1"}, {"", strings.Repeat("x", 513)},
	} {
		if target, err := blocklist.ParseTarget(c[0], c[1]); err == nil {
			t.Errorf("%q is taken for %v", c, target)
		}
	}
	if target, err := blocklist.ParseTarget(" O'Brien@Example.com\r\n", ""); err != nil || target.User != "o'brien@example.com" {
		t.Errorf("got %v, %v", target, err)
	}
}
