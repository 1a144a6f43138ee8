package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/base/secret"
	"kacls/internal/state/store"
	"kacls/internal/testkit"
)

type counter struct {
	N int `json:"n"`
}

func put(t *testing.T, to store.Documents, name store.Name, text string) {
	t.Helper()
	testkit.Check(t, to.Update(t.Context(), name, func([]byte) ([]byte, error) { return []byte(text), nil }))
}

func TestCacheReadsItsFormatAlone(t *testing.T) {
	for text, want := range map[string]struct {
		plain, rebuilt string
	}{
		`{"format":1,"value":{"n":7}}`:             {"7 <nil>", "7 <nil>"},
		"\ufeff{\"format\":1,\"value\":{\"n\":7}}": {"7 <nil>", "7 <nil>"},
		`{"format":1,"value":{"n":`:                {"is damaged", "0 <nil>"},
		`{"value":{"n":7}}`:                        {"is damaged", "0 <nil>"},
		`{"format":2,"value":{"n":7}}`:             {"run a newer release", "run a newer release"},
	} {
		documents := folder.Documents{Dir: t.TempDir()}
		put(t, documents, "count", text)
		for rebuilt, want := range map[bool]string{false: want.plain, true: want.rebuilt} {
			value, err := store.Cache[counter]{Documents: documents, Name: "count", Rebuilt: rebuilt}.Get(t.Context())
			if got := fmt.Sprint(value.N, err); !strings.Contains(got, want) {
				t.Errorf("%s, rebuilt %v: got %s, want %s", text, rebuilt, got, want)
			}
		}
	}
}

func TestFailedUpdateLeavesTheCache(t *testing.T) {
	cache := store.Cache[counter]{Documents: folder.Documents{Dir: t.TempDir()}, Name: "count"}
	refused := errors.New("refused")
	for _, result := range []error{nil, refused, nil} {
		err := cache.Update(t.Context(), func(c *counter) error {
			c.N++
			return result
		})
		if !errors.Is(err, result) {
			t.Fatalf("got %v, want %v", err, result)
		}
	}
	if value, err := cache.Get(t.Context()); err != nil || value.N != 2 {
		t.Errorf("got %v, %v", value, err)
	}
}

// keys is a keyring whose store may know more than it does.
type keys struct {
	known, stored []store.DocumentKey
	spare         secret.Bytes
	err           error
}

func (k *keys) DocumentKeys() ([]store.DocumentKey, error) { return k.known, nil }

func (k *keys) LoadStore(context.Context) error {
	k.known = slices.Concat(k.stored, k.known)
	return k.err
}

func (k *keys) OpenSpare(context.Context, store.SpareKey) (secret.Bytes, error) {
	if k.spare.Len() == 0 {
		return secret.Bytes{}, store.ErrDamaged
	}
	return k.spare, nil
}

func newKey() store.DocumentKey { return store.DocumentKey{Key: secret.Random(secret.KeySize)} }

func TestSealedDocumentOpensWithItsKeyAndNameAlone(t *testing.T) {
	documents := folder.Documents{Dir: t.TempDir()}
	old := []store.DocumentKey{newKey()}
	key := newKey()
	key.Spare = &store.SpareKey{ID: []byte("id"), Sealed: []byte("sealed")}
	own := []store.DocumentKey{key}
	put(t, store.Sealed{Documents: documents, Keys: &keys{known: own}}, "note", "hush")
	raw, err := documents.Get(t.Context(), "note")
	testkit.Check(t, err)
	if bytes.Contains(raw, []byte("hush")) {
		t.Errorf("the store has %s", raw)
	}
	put(t, documents, "renamed", string(raw))

	for name, c := range map[string]struct {
		keys     keys
		document store.Name
		opens    bool
		damaged  bool
	}{
		"its key":                   {keys{known: own}, "note", true, false},
		"a key that was just made":  {keys{known: old, stored: own}, "note", true, false},
		"its spare key":             {keys{known: old, spare: key.Key}, "note", true, false},
		"another key":               {keys{known: old}, "note", false, true},
		"another name":              {keys{known: own}, "renamed", false, true},
		"a keyring that is damaged": {keys{known: old, err: store.ErrDamaged}, "note", false, false},
	} {
		plain, err := store.Sealed{Documents: documents, Keys: &c.keys}.Get(t.Context(), c.document)
		if (string(plain) == "hush") != c.opens || errors.Is(err, store.ErrDamaged) != c.damaged {
			t.Errorf("%s: got %q and %v", name, plain, err)
		}
	}
}

func TestResealMovesWhatOpensAndLeavesTheRest(t *testing.T) {
	documents := folder.Documents{Dir: t.TempDir()}
	old, next := newKey(), newKey()
	put(t, store.Sealed{Documents: documents, Keys: &keys{known: []store.DocumentKey{old}}}, "note", "hush")
	put(t, documents, "plain", `{"format":1}`)
	testkit.Check(t, store.Sealed{Documents: documents, Keys: &keys{known: []store.DocumentKey{next, old}}}.Reseal(t.Context()))

	note, noteErr := store.Sealed{Documents: documents, Keys: &keys{known: []store.DocumentKey{next}}}.Get(t.Context(), "note")
	plain, plainErr := documents.Get(t.Context(), "plain")
	if string(note) != "hush" || string(plain) != `{"format":1}` {
		t.Errorf("got %q, %v and %q, %v", note, noteErr, plain, plainErr)
	}
}

// heldLock is free from a time on.
type heldLock struct{ until time.Time }

func (l heldLock) Try(context.Context) (bool, error) { return !time.Now().Before(l.until), nil }

func (heldLock) Holder(context.Context) string { return "process 7 of kim@host" }

func TestWaitNamesTheHolderAndEnds(t *testing.T) {
	for heldFor, want := range map[time.Duration]struct {
		notices int
		fails   bool
	}{time.Second / 2: {0, false}, 10 * time.Second: {1, false}, time.Hour: {1, true}} {
		testkit.OnSimulatedClock(t, func(t *testing.T) {
			var notices []string
			ctx := store.WithWaitNotice(t.Context(), func(text string) { notices = append(notices, text) })
			began := time.Now()
			err := store.WaitFor(ctx, "keyring", heldLock{began.Add(heldFor)})
			if len(notices) != want.notices || (err != nil) != want.fails || time.Since(began) > store.LockPatience+time.Second {
				t.Errorf("held for %v: got %q and %v after %v", heldFor, notices, err, time.Since(began))
			}
			if err != nil {
				notices = append(notices, err.Error())
			}
			for _, text := range notices {
				if !strings.Contains(text, "process 7 of kim@host") {
					t.Errorf("%q does not name the holder", text)
				}
			}
		})
	}
}

func TestUnionDoesNotDependOnOrder(t *testing.T) {
	type item struct{ key, value int }
	key := func(i item) int { return i.key }
	larger := func(a, b item) item { return item{a.key, max(a.value, b.value)} }
	a := []item{{3, 1}, {1, 5}}
	b := []item{{1, 2}, {2, 0}, {3, 4}}
	want := []item{{1, 5}, {2, 0}, {3, 4}}
	for _, got := range [][]item{store.Union(a, b, key, larger), store.Union(b, a, key, larger), store.Union(want, a, key, larger)} {
		if !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	if a[0].key != 3 {
		t.Error("the union has reordered its argument")
	}

	now := time.Now()
	if !store.Earlier(time.Time{}, now).Equal(now) || !store.Earlier(now, time.Time{}).Equal(now) || !store.Earlier(now.Add(1), now).Equal(now) {
		t.Error("the zero time does not stand for never")
	}
}
