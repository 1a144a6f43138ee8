package keyring_test

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
	"kacls/internal/core/snapshot"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
	"kacls/internal/testkit"
	"kacls/internal/testkit/statetest"
)

const serviceURL = "https://kacls.example.com/v1"

func ringOf(t *testing.T, url string) *keyring.Ring {
	ring := newRing(t)
	ring.Tenant.URL = url
	return ring
}

func reside(t *testing.T, ring *keyring.Ring) keyring.Material {
	key := residentKey()
	_, err := ring.Rotate(epoch, key, 0)
	must(t, err)
	return key
}

func inUse(ring *keyring.Ring, id envelope.VersionID, key keyring.Material) bool {
	v, _ := ring.Version(id)
	return slices.ContainsFunc(v.KeysInUse(), func(own keyring.Material) bool { return own.Key.Equal(key.Key) })
}

func TestRestoreAfterAMistakenInit(t *testing.T) {
	t.Parallel()
	saved := ringOf(t, serviceURL)
	stolen := saved.Primary().Material
	reside(t, saved)
	must(t, saved.Disable(1, epoch))

	ring := ringOf(t, serviceURL)
	since := ring.Primary().Material
	difference := restore(t, ring, epoch, saved)
	if inUse(ring, 1, stolen) || !inUse(ring, 1, since) {
		t.Errorf("under the number 1, the disabled key is in use: %v, and the new one: %v", inUse(ring, 1, stolen), inUse(ring, 1, since))
	}
	if ring.Primary().Resident == "" || !difference.Has(state.PrimaryMoved) {
		t.Errorf("version %d is the primary, after %v", ring.Primary().ID, difference)
	}

	// An older replica would stop both keys.
	older := ringOf(t, serviceURL)
	older.Format = keyring.Format2
	saved.Format = keyring.Format2
	if err := older.Restore(epoch, saved, keyring.SameService); !errors.Is(err, keyring.ErrNeedsUpgrade) {
		t.Errorf("in format 2: got %v", err)
	}
}

func TestAnotherServiceBringsKeysAlone(t *testing.T) {
	t.Parallel()
	saved := ringOf(t, "https://other.example.com/v1")
	rotate(t, saved, epoch)
	saved.MailCAs = []keyring.MailCA{{Rank: 1, Certificate: []byte("theirs")}}
	ring := ringOf(t, serviceURL)
	before := clone(ring)

	restore(t, ring, epoch, saved)
	if !inUse(ring, 2, saved.Primary().Material) || !ring.Primary().Key.Equal(before.Primary().Key) {
		t.Errorf("the states are %v", states(ring))
	}
	if before.SharesKeys(saved) || !ring.SharesKeys(saved) {
		t.Error("two tenants with these keyrings would pass for apart")
	}
	if ring.Overlaps(saved) || len(ring.MailCAs) > 0 {
		t.Errorf("the keyring has %d audit keys and %d CAs", len(ring.AuditKeys), len(ring.MailCAs))
	}
}

func TestRestoreLeavesThePrimaryInItsDevice(t *testing.T) {
	t.Parallel()
	ring := newRing(t)
	reside(t, ring)
	saved := clone(ring)
	rotate(t, saved, epoch)
	restore(t, ring, epoch, saved)
	if want := []keyring.State{keyring.Enabled, keyring.Primary, keyring.Enabled}; !slices.Equal(states(ring), want) {
		t.Errorf("got %v, want %v", states(ring), want)
	}
}

func TestAddressIsNoPartOfAKey(t *testing.T) {
	t.Parallel()
	snapshot := newRing(t)
	a := reside(t, snapshot).Resident
	const b custody.URI = "vault:b/k"
	rotate(t, snapshot, epoch)

	saved := clone(snapshot)
	must(t, keyring.Relocate(saved, 2, b, epoch.Add(time.Second)))
	must(t, keyring.Relocate(saved, 2, a, epoch.Add(2*time.Second)))
	moved := clone(snapshot)
	must(t, keyring.Relocate(moved, 2, b, epoch.Add(3*time.Second)))
	restored := clone(moved)
	restore(t, restored, epoch, saved)
	for _, ring := range []*keyring.Ring{restored, moved.Merge(saved), saved.Merge(moved)} {
		if v, _ := ring.Version(2); v.State != keyring.Enabled || v.Resident != b || len(v.Twins) > 0 {
			t.Errorf("after moves in both directions, version 2 is %s at %q with %d twins", v.State, v.Resident, len(v.Twins))
		}
	}

	disabled := clone(snapshot)
	must(t, disabled.Disable(2, epoch))
	if v, _ := disabled.Merge(moved).Version(2); v.State != keyring.Disabled || v.Resident != b {
		t.Errorf("after a disable and a move, version 2 is %s at %q", v.State, v.Resident)
	}
	must(t, disabled.Destroy(2, epoch.Add(keyring.DestroyAfter)))
	if v, _ := disabled.Merge(moved).Version(2); v.State != keyring.Destroyed {
		t.Errorf("after a destruction and a move, version 2 is %s", v.State)
	}
}

func TestEachKeyServesItsWait(t *testing.T) {
	t.Parallel()
	later := epoch.Add(2 * keyring.DestroyAfter)
	base := newRing(t)
	ring, other := clone(base), clone(base)
	for range 2 {
		rotate(t, ring, epoch)
		rotate(t, other, epoch.Add(time.Hour))
	}
	inUse := clone(ring)
	if err := ring.MayDestroy(2, later); err == nil || !strings.Contains(err.Error(), "is in use") {
		t.Errorf("a version in use: got %v", err)
	}
	must(t, ring.Disable(2, epoch))

	// A repair brings a second key.
	repaired := ring.Merge(other)
	if repaired.MayDestroy(2, later) == nil {
		t.Error("a key that was never disabled can be destroyed")
	}
	must(t, repaired.Disable(2, later))

	// A backup disables, as of long ago, a key that was in use until now.
	restore(t, inUse, later, ring)

	rebuilt := clone(ring)
	rebuilt.RestartWaits(later)

	for name, r := range map[string]*keyring.Ring{"repaired": repaired, "restored": inUse, "rebuilt": rebuilt} {
		if r.MayDestroy(2, later.Add(keyring.DestroyAfter-time.Second)) == nil {
			t.Errorf("%s: a key can be destroyed without its own wait", name)
		}
		must(t, r.MayDestroy(2, later.Add(keyring.DestroyAfter)))
	}
}

func TestOrderOfBackupsDoesNotMatter(t *testing.T) {
	t.Parallel()
	snapshot := newRing(t)
	rotate(t, snapshot, epoch)
	older := clone(snapshot)
	must(t, older.Disable(1, epoch))
	newer := clone(older)
	must(t, newer.Enable(1, epoch))
	newer.Revision++
	for _, backups := range [][]*keyring.Ring{{older, newer}, {newer, older}} {
		ring := clone(snapshot)
		for _, saved := range keyring.Combine(backups) {
			restore(t, ring, epoch, saved)
		}
		if states(ring)[0] != keyring.Enabled {
			t.Errorf("version 1, which the newer backup has enabled, is %s", states(ring)[0])
		}
	}
}

func TestSpareKeyOutlivesARollbackButNotARetirement(t *testing.T) {
	t.Parallel()
	s, k, path, older := running(t)
	rotateAudit := func() {
		must(t, change(t, k, protocol.KeysRotateAudit, func(ring *keyring.Ring) error {
			ring.RetireAuditKeys(ring.AddAuditKey())
			return nil
		}))
	}
	rotateAudit()
	sealed := store.Sealed{Documents: s.documents, Keys: k}
	must(t, sealed.Update(t.Context(), "note", func([]byte) ([]byte, error) { return []byte("kept"), nil }))

	rotateAudit()
	if _, err := sealed.Get(t.Context(), "note"); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("under a retired key, which may be a thief's: got %v", err)
	}

	must(t, os.WriteFile(path, older, 0o600))
	restarted, err := s.keeper(t, false)
	must(t, err)
	note, err := store.Sealed{Documents: s.documents, Keys: restarted}.Get(t.Context(), "note")
	if string(note) != "kept" {
		t.Errorf("after a rollback of the keyring: got %v", err)
	}
}

// slowKey takes its time over each decryption.
type slowKey struct {
	custody.Key
	takes time.Duration
}

func (k slowKey) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	select {
	case <-time.After(k.takes):
		return k.Key.Open(ctx, sealed, label)
	case <-ctx.Done():
		return secret.Bytes{}, ctx.Err()
	}
}

func TestSlowRootKeyIsFollowed(t *testing.T) {
	t.Parallel()
	testkit.OnSimulatedClock(t, func(t *testing.T) {
		s, command, _, _ := running(t)
		slow := func(context.Context) (custody.Key, error) { return slowKey{s.root, 19 * time.Second}, nil }
		k := keyring.NewKeeper(statetest.NewHome(s.documents).Gate(), func() []keyring.Root { return []keyring.Root{slow} }, nil)
		must(t, k.Open(t.Context()))
		rotateStored(t, command)

		began := time.Now()
		if _, err := k.Primary(t.Context()); !errors.Is(err, snapshot.ErrBehind) || time.Since(began) > 5*time.Second {
			t.Errorf("a request got %v after %v", err, time.Since(began))
		}
		must(t, k.Refresh(t.Context()))
		if key, err := k.Primary(t.Context()); err != nil || key.ID != 3 {
			t.Errorf("got version %d and %v", key.ID, err)
		}
		rotateStored(t, k)
	})
}

func TestEnableOutweighsAnotherCopysDestruction(t *testing.T) {
	t.Parallel()
	due := epoch.Add(keyring.DestroyAfter)
	waiting := newRing(t)
	rotate(t, waiting, epoch)
	must(t, waiting.Disable(1, epoch))
	destroyed := clone(waiting)
	must(t, destroyed.Destroy(1, due))
	enabled := clone(waiting)
	must(t, enabled.Enable(1, due))
	disabledAnew := clone(enabled)
	must(t, disabledAnew.Disable(1, due))
	destroyedLater := clone(disabledAnew)
	must(t, destroyedLater.Destroy(1, due.Add(keyring.DestroyAfter)))

	for want, pair := range map[keyring.State][2]*keyring.Ring{
		keyring.Enabled:   {enabled, destroyed},
		keyring.Disabled:  {disabledAnew, destroyed},
		keyring.Destroyed: {enabled, destroyedLater},
	} {
		if got := states(pair[0].Merge(pair[1]))[0]; got != want {
			t.Errorf("version 1 is %s, want %s", got, want)
		}
	}
	if revival := keyring.Compare(destroyed, destroyed.Merge(enabled)); len(revival) != 1 || !revival[0].Widens {
		t.Errorf("the key comes back into use as %+v", revival)
	}
}

func TestEarlierBackupLeavesThePrimaryInItsDevice(t *testing.T) {
	t.Parallel()
	ours := newRing(t)
	_, err := ours.Rotate(epoch, residentKey(), 0)
	must(t, err)
	clones := clone(ours)
	rotate(t, clones, epoch.Add(time.Minute))
	clones.MarkBackedUp(epoch.Add(time.Minute))
	ours.MarkBackedUp(epoch.Add(time.Hour))
	combined := keyring.Combine([]*keyring.Ring{clones, ours})[0]
	if want := []keyring.State{keyring.Enabled, keyring.Primary, keyring.Enabled}; !slices.Equal(states(combined), want) {
		t.Errorf("got %v, want %v", states(combined), want)
	}
}

func TestRestoreOfOneKeyLeavesItsTwinDestroyed(t *testing.T) {
	t.Parallel()
	ring := newRing(t)
	other := clone(ring)
	rotate(t, ring, epoch)
	rotate(t, other, epoch)
	saved := clone(ring)
	ring = ring.Merge(other)
	rotate(t, ring, epoch)
	must(t, ring.Disable(2, epoch))
	older := clone(ring)
	must(t, ring.Destroy(2, epoch.Add(keyring.DestroyAfter)))

	restore(t, ring, epoch.Add(keyring.DestroyAfter), saved)
	if v, _ := ring.Merge(older).Version(2); len(v.Keys()) != 1 {
		t.Errorf("version 2 has %d keys, want the one that was restored", len(v.Keys()))
	}
}
