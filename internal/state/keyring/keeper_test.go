package keyring_test

import (
	"bytes"
	"errors"
	"os"
	"testing"
	"time"

	"kacls/internal/core/envelope"
	"kacls/internal/core/keys"
	"kacls/internal/core/protocol"
	"kacls/internal/core/snapshot"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
)

func addVersion(ring *keyring.Ring) error {
	_, err := ring.Rotate(epoch, keyring.Material{}, 0)
	return err
}

// running returns a keeper with two versions, the first disabled, and the keyring as it was stored before.
func running(t *testing.T) (s storedRing, k *keyring.Keeper, path string, older []byte) {
	s = newStoredRing(t)
	k, err := s.install(t, func([]byte) (*keyring.Ring, error) { return newRing(t), nil })
	must(t, err)
	path = s.documents.Path(keyring.Document)
	older, err = os.ReadFile(path)
	must(t, err)
	rotateStored(t, k)
	must(t, change(t, k, protocol.KeysDisable, func(ring *keyring.Ring) error { return ring.Disable(1, epoch) }))
	return s, k, path, older
}

func TestKeeperHealsItsKeyring(t *testing.T) {
	t.Parallel()
	// Each begins with the older copy put back.
	for name, harm := range map[string]func(t *testing.T, s storedRing, path string){
		"rolled back": func(*testing.T, storedRing, string) {},
		"overtaken by the older copy": func(t *testing.T, s storedRing, _ string) {
			other, err := s.keeper(t, false)
			must(t, err)
			for range 3 {
				rotateStored(t, other)
			}
		},
		"emptied": func(t *testing.T, _ storedRing, path string) { must(t, os.Truncate(path, 0)) },
		"deleted": func(t *testing.T, _ storedRing, path string) { must(t, os.Remove(path)) },
		"one character of sealed_key": func(t *testing.T, _ storedRing, path string) {
			text, err := os.ReadFile(path)
			must(t, err)
			at := bytes.Index(text, []byte(`"sealed_key": "`)) + 20
			text[at] = map[bool]byte{true: 'B', false: 'A'}[text[at] == 'A']
			must(t, os.WriteFile(path, text, 0o600))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, k, path, older := running(t)
			blob, _, err := envelope.SealClaims(t.Context(), k, []byte("x"))
			must(t, err)
			must(t, os.WriteFile(path, older, 0o600))
			harm(t, s, path)
			must(t, k.Refresh(t.Context()))
			restarted, err := s.keeper(t, false)
			must(t, err)
			_, err = envelope.OpenClaims(t.Context(), restarted, blob)
			must(t, err)
			if _, err := restarted.Version(t.Context(), 1); !errors.Is(err, keys.ErrDisabled) {
				t.Errorf("version 1 gives %v", err)
			}
		})
	}
}

func TestKeeperThatCannotFollowStopsWrappingAndThenUnwrapping(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		change func(t *testing.T, s storedRing)
		want   error
	}{
		"another root": {func(t *testing.T, s storedRing) {
			other, err := s.keeper(t, false)
			must(t, err)
			reseal(t, other, newStoredRing(t))
		}, keyring.ErrWrongRoot},
		"another tenant's keyring": {func(t *testing.T, s storedRing) {
			_, err := s.install(t, func([]byte) (*keyring.Ring, error) { return newRing(t), nil })
			must(t, err)
		}, keyring.ErrOtherTenant},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testkit.OnSimulatedClock(t, func(t *testing.T) {
				s, k, path, _ := running(t)
				c.change(t, s)
				stored, err := os.ReadFile(path)
				must(t, err)
				if _, err := k.Primary(t.Context()); !errors.Is(err, snapshot.ErrBehind) || !errors.Is(err, c.want) {
					t.Errorf("wrapping: got %v", err)
				}
				if _, err := k.Version(t.Context(), 7); !errors.Is(err, snapshot.ErrBehind) {
					t.Errorf("an unknown version, which may be good: got %v", err)
				}
				time.Sleep(snapshot.TrustedFor - time.Second)
				_, err = k.Version(t.Context(), 2)
				must(t, err)
				time.Sleep(2 * time.Second)
				if _, err := k.Version(t.Context(), 2); !errors.Is(err, snapshot.ErrBehind) {
					t.Errorf("unwrapping late: got %v", err)
				}
				if now, _ := os.ReadFile(path); !bytes.Equal(now, stored) {
					t.Error("a whole keyring was overwritten")
				}
			})
		})
	}
}

func TestCopyFromBeforeAChangeOfRootIsHealedUnderTheNewRoot(t *testing.T) {
	t.Parallel()
	s, k, path, older := running(t)
	next := storedRing{s.documents, newStoredRing(t).root}
	rotateStored(t, k)
	reseal(t, k, next)
	k, err := next.keeper(t, false)
	must(t, err)
	must(t, os.WriteFile(path, older, 0o600))
	must(t, k.Refresh(t.Context()))
	restarted, err := next.keeper(t, false)
	if must(t, err); restarted.Ring().Primary().ID != 3 {
		t.Errorf("version %d wraps", restarted.Ring().Primary().ID)
	}
}

func TestBlobOfALostKeyIsNotCalledDamaged(t *testing.T) {
	t.Parallel()
	s, k, path, older := running(t)
	blob, _, err := envelope.SealClaims(t.Context(), k, []byte("x"))
	must(t, err)
	must(t, os.WriteFile(path, older, 0o600))
	restored, err := s.keeper(t, false)
	must(t, err)
	for _, when := range []string{"while its number is free", "once another key has its number"} {
		if _, err := envelope.OpenClaims(t.Context(), restored, blob); !errors.Is(err, envelope.UnknownKeyError{Version: 2}) {
			t.Errorf("%s: got %v", when, err)
		}
		rotateStored(t, restored)
	}
	// With its key there, damage is damage.
	for i := 6; i < len(blob); i++ {
		damaged := bytes.Clone(blob)
		damaged[i] ^= 1
		if _, err := envelope.OpenClaims(t.Context(), k, damaged); !errors.Is(err, envelope.ErrInvalid) {
			t.Errorf("byte %d: got %v", i, err)
		}
	}
}

func TestOlderCopyHasNoNewsAfterTheClockWentBack(t *testing.T) {
	t.Parallel()
	older := newRing(t)
	rotate(t, older, epoch.Add(time.Hour))
	newer := clone(older)
	must(t, newer.Disable(1, epoch))
	must(t, newer.Enable(1, epoch))
	want, err := keyring.DigestOf(newer.Clone())
	must(t, err)
	got, err := keyring.DigestOf(newer.Merge(older))
	must(t, err)
	if got != want {
		t.Error("the older copy adds something, and would pass for a clone's")
	}
}
