package keyring_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"kacls/internal/backend/custodian/file"
	"kacls/internal/backend/folder"
	"kacls/internal/core/audit"
	"kacls/internal/core/custody"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit/statetest"
)

// storedRing is a folder with a root key, where a keyring can be kept.
type storedRing struct {
	documents folder.Documents
	root      *file.Key
}

func newStoredRing(t *testing.T) storedRing {
	t.Helper()
	dir := t.TempDir()
	_, createErr := file.Create(filepath.Join(dir, "root.key"))
	root, err := file.Open(filepath.Join(dir, "root.key"))
	if err != nil {
		t.Fatal(createErr, err)
	}
	return storedRing{folder.Documents{Dir: dir}, root}
}

func (s storedRing) connect(context.Context) (custody.Key, error) { return s.root, nil }

// newKeeper is a new process.
func (s storedRing) newKeeper() *keyring.Keeper {
	roots := func() []keyring.Root { return []keyring.Root{s.connect} }
	return keyring.NewKeeper(statetest.NewHome(s.documents).Gate(), roots, nil)
}

func (s storedRing) install(t *testing.T, choose func(old []byte) (*keyring.Ring, error)) (*keyring.Keeper, error) {
	k := s.newKeeper()
	_, err := k.Install(t.Context(), keyring.Installation{
		Act:         act(protocol.KeysInit),
		Choose:      func(old []byte, _ *audit.Record) (*keyring.Ring, error) { return choose(old) },
		BeforeStore: func(*keyring.Ring) error { return nil },
	})
	return k, err
}

func (s storedRing) keeper(t *testing.T, create bool) (*keyring.Keeper, error) {
	if create {
		return s.install(t, func(old []byte) (*keyring.Ring, error) {
			if old != nil {
				return nil, keyring.ErrExists
			}
			return keyring.New(time.Now())
		})
	}
	k := s.newKeeper()
	return k, k.Open(t.Context())
}

func act(op protocol.Operation) state.Act { return state.Act{Record: audit.Record{Operation: op}} }

func change(t *testing.T, k *keyring.Keeper, op protocol.Operation, edit func(*keyring.Ring) error) error {
	_, err := k.Change(t.Context(), keyring.Proposal{
		Act:  act(op),
		Edit: func(ring *keyring.Ring, _ *audit.Record) error { return edit(ring) },
	})
	return err
}

func rotateStored(t *testing.T, k *keyring.Keeper) {
	t.Helper()
	must(t, change(t, k, protocol.KeysRotate, addVersion))
}

func reseal(t *testing.T, k *keyring.Keeper, to storedRing) {
	t.Helper()
	_, err := k.Reseal(t.Context(), act(protocol.KeysReseal), to.connect, func() error { return nil })
	must(t, err)
}

func TestOnlyOneCreateWins(t *testing.T) {
	t.Parallel()
	s := newStoredRing(t)
	winners := make(chan *keyring.Keeper, 3)
	var wg sync.WaitGroup
	for range cap(winners) {
		wg.Go(func() {
			if k, err := s.keeper(t, true); err == nil {
				winners <- k
			} else if !errors.Is(err, keyring.ErrExists) {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	opened, err := s.keeper(t, false)
	if err != nil || len(winners) != 1 {
		t.Fatalf("%d winners, %v", len(winners), err)
	}
	key := opened.Ring().Primary().Key
	if !key.Equal((<-winners).Ring().Primary().Key) {
		t.Error("the stored key is not the winner's")
	}
	if text := fmt.Sprintf("%+v", opened.Ring()); !strings.Contains(text, "Key:[secret]") || strings.Contains(text, fmt.Sprintf("%d", key.Reveal())) {
		t.Errorf("printed as %s", text)
	}
}

func TestAlteredKeyringIsRefusedAndKept(t *testing.T) {
	t.Parallel()
	s := newStoredRing(t)
	created, createErr := s.keeper(t, true)
	path := s.documents.Path(keyring.Document)
	good, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(createErr, err)
	}
	if _, err := (storedRing{s.documents, newStoredRing(t).root}).keeper(t, false); !errors.Is(err, keyring.ErrWrongRoot) {
		t.Errorf("another root: got %v", err)
	}
	open := func(stored []byte) error {
		if err := os.WriteFile(path, stored, 0o600); err != nil {
			t.Fatal(err)
		}
		opened, err := s.keeper(t, false)
		if err == nil && !same(t, opened.Ring(), created.Ring()) {
			t.Errorf("%s opens as another keyring", stored)
		}
		return err
	}
	for i := 0; i < len(good); i += 1 + i/150 {
		altered := bytes.Clone(good)
		// The last digit of base64 has spare bits, and the other members only describe these two.
		sealed := i > bytes.Index(good, []byte(`"sealed_key"`)) && i < bytes.Index(good, []byte(`"sum"`))
		if altered[i] ^= 2; open(altered) == nil && sealed && !bytes.HasPrefix(good[i+1:], []byte("=")) {
			t.Errorf("opened with byte %d changed", i)
		}
	}
	if err := open([]byte(`{"format": 99}`)); err == nil || !strings.Contains(err.Error(), "format 99") {
		t.Errorf("a newer format: got %v", err)
	}
	if open(nil) == nil {
		t.Error("opened an empty file")
	}
	if _, err := s.keeper(t, true); !errors.Is(err, keyring.ErrExists) {
		t.Errorf("Create over a damaged keyring: got %v", err)
	}
}
