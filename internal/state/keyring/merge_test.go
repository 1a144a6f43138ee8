package keyring_test

import (
	"crypto/rand"
	"errors"
	"path"
	"slices"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// firstRing spares each test the making of an RSA key.
var firstRing = sync.OnceValues(func() (*keyring.Ring, error) { return keyring.New(epoch) })

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newRing shares no key version with any other.
func newRing(t rapid.TB) *keyring.Ring {
	first, err := firstRing()
	must(t, err)
	ring := clone(first)
	ring.ID, ring.Versions[0].Key, ring.AuditKeys = rand.Text(), secret.Random(32), nil
	ring.AddAuditKey()
	return ring
}

func clone(ring *keyring.Ring) *keyring.Ring { return ring.Clone() }

// restore returns the difference that the gate would see.
func restore(t rapid.TB, ring *keyring.Ring, now time.Time, saved *keyring.Ring) state.Difference {
	t.Helper()
	before := ring.Clone()
	must(t, ring.Restore(now, saved, ring.OriginOf(saved)))
	return keyring.Compare(before, ring)
}

func same(t rapid.TB, a, b *keyring.Ring) bool {
	first, firstErr := a.Marshal()
	second, secondErr := b.Marshal()
	must(t, errors.Join(firstErr, secondErr))
	return first.Equal(second)
}

func rotate(t rapid.TB, ring *keyring.Ring, now time.Time) {
	_, err := ring.Rotate(now, keyring.Material{}, 0)
	must(t, err)
	ring.Revision++
}

func states(ring *keyring.Ring) (all []keyring.State) {
	for _, v := range ring.Versions {
		all = append(all, v.State)
	}
	return all
}

type heldKey struct {
	id envelope.VersionID
	// key is the key itself, or a resident key's check value.
	key string
}

func residentKey() keyring.Material {
	name := rand.Text()
	return keyring.Material{Resident: custody.URI("vault:a/" + name), Checks: [][]byte{[]byte(name)}}
}

// heldKeys says of each key whether it is in use.
func heldKeys(ring *keyring.Ring) map[heldKey]bool {
	held := map[heldKey]bool{}
	for _, v := range ring.Versions {
		for _, m := range v.Keys() {
			if m.Resident == "" {
				held[heldKey{v.ID, string(m.Key.Reveal())}] = v.InUse(m)
			}
			for _, check := range m.Checks {
				held[heldKey{v.ID, string(check)}] = v.InUse(m)
			}
		}
	}
	return held
}

// The rings are two strangers, and copies of them that have gone their own ways.
func TestMergeLosesNoKey(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		rings, now := []*keyring.Ring{newRing(t), newRing(t)}, epoch
		pick := func(t *rapid.T) *keyring.Ring { return rings[rapid.IntRange(0, len(rings)-1).Draw(t, "ring")] }
		change := func(do func(*keyring.Ring, envelope.VersionID, time.Time) error) func(*rapid.T) {
			return func(t *rapid.T) {
				ring := pick(t)
				now = now.Add(keyring.DestroyAfter)
				if do(ring, envelope.VersionID(rapid.Uint32Range(1, 3).Draw(t, "id")), now) == nil {
					ring.Revision++
				}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"copy":   func(t *rapid.T) { rings = append(rings, clone(pick(t))) },
			"rotate": func(t *rapid.T) { rotate(t, pick(t), now) },
			"reside": change(func(ring *keyring.Ring, _ envelope.VersionID, now time.Time) error {
				_, err := ring.Rotate(now, residentKey(), 0)
				return err
			}),
			"disable": change((*keyring.Ring).Disable),
			"enable":  change((*keyring.Ring).Enable),
			"destroy": change(func(ring *keyring.Ring, id envelope.VersionID, now time.Time) error {
				_ = ring.Disable(id, now) // If this fails, so does Destroy.
				return ring.Destroy(id, now.Add(keyring.DestroyAfter))
			}),
			"relocate": change(func(ring *keyring.Ring, id envelope.VersionID, now time.Time) error {
				v, _ := ring.Version(id)
				mount := rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "mount")
				return keyring.Relocate(ring, id, custody.URI("vault:"+mount+"/"+path.Base(string(v.Resident))), now)
			}),
			"stage": change(func(ring *keyring.Ring, _ envelope.VersionID, now time.Time) error {
				_, err := ring.Stage(now, 0)
				return err
			}),
			"audit":   func(t *rapid.T) { ring := pick(t); ring.RetireAuditKeys(ring.AddAuditKey()) },
			"restore": func(t *rapid.T) { checkRestore(t, pick(t), clone(pick(t)), now) },
			"merge":   func(t *rapid.T) { rings = append(rings, checkMerge(t, pick(t), pick(t), pick(t))) },
		})
	})
}

// revived reports whether a destruction was undone, or a key has moved. Both forget, so
// the key or the address that comes back then depends on which copies had met them.
func revived(ring *keyring.Ring) bool {
	for _, v := range ring.Versions {
		for _, d := range v.History {
			if d.Action == "destroy" && d.Undone || d.Action == "move" {
				return true
			}
		}
	}
	return false
}

// timeless leaves out the time of a change where it is only shown, and decides nothing.
func timeless(ring *keyring.Ring) *keyring.Ring {
	for i := range ring.Versions {
		if v := &ring.Versions[i]; v.State != keyring.Disabled {
			v.Changed = time.Time{}
		}
	}
	return ring
}

// checkMerge checks that replicas agree, whichever copies they meet first.
func checkMerge(t *rapid.T, a, b, c *keyring.Ring) *keyring.Ring {
	merged := a.Merge(b)
	if !same(t, merged, b.Merge(a)) || !same(t, merged, merged.Merge(a)) {
		t.Fatal("the order of merging matters")
	}
	if all := merged.Merge(c); !revived(all) && !same(t, timeless(all), timeless(a.Merge(b.Merge(c)))) {
		t.Fatal("the order of merging matters")
	}
	for _, side := range []*keyring.Ring{a, b} {
		if difference := keyring.Compare(side, merged); difference.Has(state.KeyLost) {
			t.Fatalf("the merge gives %v", difference)
		}
	}
	text, err := merged.Marshal()
	must(t, err)
	read, err := keyring.Unmarshal(text)
	if must(t, err); !same(t, read, merged) {
		t.Fatal("it reads back as another")
	}
	return merged
}

func checkRestore(t *rapid.T, ring, saved *keyring.Ring, now time.Time) {
	before := clone(ring)
	own := ring.OriginOf(saved) != keyring.OtherService
	ring.Revision++
	difference := restore(t, ring, now, saved)
	after := heldKeys(ring)
	for _, side := range []*keyring.Ring{before, saved} {
		for key := range heldKeys(side) {
			if _, held := after[key]; !held {
				t.Fatalf("a key of version %d is lost", key.id)
			}
		}
	}
	for key, inUse := range heldKeys(before) {
		if !inUse && after[key] {
			t.Fatalf("a disabled key of version %d is in use", key.id)
		}
	}
	for key, inUse := range heldKeys(saved) {
		if _, held := heldKeys(before)[key]; !held && !inUse && after[key] && !own {
			t.Fatalf("a key of version %d that was disabled in the backup is in use", key.id)
		}
	}
	for _, old := range before.Versions {
		v, _ := ring.Version(old.ID)
		if outOfUse := []keyring.State{keyring.Disabled, keyring.Destroyed}; slices.Contains(outOfUse, old.State) && !slices.Contains(outOfUse, v.State) {
			t.Fatalf("version %d was %s and is %s", v.ID, old.State, v.State)
		}
	}
	for _, key := range saved.AuditKeys {
		held := slices.ContainsFunc(ring.AuditKeys, func(k keyring.AuditKey) bool { return k.Public.Equal(key.Public) })
		if own && !held {
			t.Fatal("an audit key is lost")
		}
	}
	if own && ring.Newest() < saved.Newest() {
		t.Fatalf("the id %d could be used again", saved.Newest())
	}
	if difference.Has(state.KeyEnabled, state.KeyLost, state.KeyDestroyed, state.KeyDestroyedEarly, state.AuditKeyRetired) {
		t.Fatalf("the gate would refuse %v", difference)
	}
	if !own && slices.ContainsFunc(difference, func(c audit.Change) bool { return c.Kind != state.KeyAdded }) {
		t.Fatalf("another service's backup brings more than keys: %v", difference)
	}
	_, err := ring.Marshal()
	must(t, err)
	if again := restore(t, clone(ring), now, saved); again.Has(state.KeyAdded) {
		t.Fatalf("a second merge did %v", again)
	}
	if ring.ID != before.ID || !own && !ring.AuditSigner().Equal(before.AuditSigner()) {
		t.Fatal("the keyring has become another")
	}
}

func TestLaterBackupBringsItsStates(t *testing.T) {
	t.Parallel()
	ring := newRing(t)
	saved := clone(ring)
	rotate(t, saved, epoch)
	must(t, saved.Disable(1, epoch))
	merged := restore(t, ring, epoch, saved)
	if want := []keyring.State{keyring.Disabled, keyring.Primary}; !slices.Equal(states(ring), want) || !merged.Has(state.KeyDisabled) {
		t.Errorf("got %v after %+v, want %v", states(ring), merged, want)
	}
}

func TestDestroyedNamesakeDisablesNothing(t *testing.T) {
	t.Parallel()
	ring := newRing(t)
	saved := clone(ring)
	for range 2 {
		rotate(t, saved, epoch)
		rotate(t, ring, epoch.Add(time.Hour))
	}
	must(t, saved.Disable(2, epoch))
	must(t, saved.Destroy(2, epoch.Add(keyring.DestroyAfter)))
	restore(t, ring, epoch, saved)
	if v, _ := ring.Version(2); v.State != keyring.Enabled {
		t.Errorf("version 2, which the backup never knew, is %s", v.State)
	}
}

func TestDestroyWaitsThirtyDaysForEveryKey(t *testing.T) {
	t.Parallel()
	ring, due := newRing(t), epoch.AddDate(0, 0, 30)
	rotate(t, ring, epoch)
	saved := clone(ring)
	want := func(allowed bool, at time.Time, after string) {
		t.Helper()
		if err := ring.MayDestroy(1, at); (err == nil) != allowed {
			t.Errorf("after %s: got %v at %v", after, err, at)
		}
	}
	want(false, due, "nothing")
	must(t, ring.Disable(1, epoch))
	want(false, due.Add(-time.Second), "disabling")
	must(t, ring.Disable(1, epoch.Add(time.Hour)))
	want(true, due, "disabling twice")
	must(t, ring.Enable(1, epoch.Add(time.Hour)))
	must(t, ring.Disable(1, epoch.Add(time.Hour)))
	want(false, due, "enabling in between")

	due = due.Add(time.Hour)
	restore(t, ring, due, newRing(t))
	want(false, due, "gaining a twin")
	due = due.AddDate(0, 0, 30)
	must(t, ring.Destroy(1, due))
	if v, _ := ring.Version(1); v.Key.Len() > 0 || len(v.Twins) > 0 {
		t.Error("a destroyed version has a key")
	}
	restore(t, ring, due, saved)
	want(false, due, "a revival")
}

func TestLaterDecisionWinsAndOtherwiseTheStricter(t *testing.T) {
	t.Parallel()
	ring := newRing(t)
	rotate(t, ring, epoch)
	must(t, ring.Disable(1, epoch))
	enabled, again := clone(ring), clone(ring)
	// The clocks say the opposite of the order of events.
	must(t, enabled.Enable(1, epoch.Add(-time.Hour)))
	must(t, again.Enable(1, epoch))
	must(t, again.Disable(1, epoch.Add(-2*time.Hour)))
	enabled.Revision, ring.Revision = 0, 99
	if later, neither := states(ring.Merge(enabled))[0], states(again.Merge(enabled))[0]; later != keyring.Enabled || neither != keyring.Disabled {
		t.Errorf("got %s and %s", later, neither)
	}
	must(t, again.Destroy(1, epoch.Add(keyring.DestroyAfter)))
	if v, _ := ring.Merge(again).Version(1); len(v.Keys()) > 0 {
		t.Error("an older copy brings a destroyed key back")
	}
}

func TestRotationByHandPassesOverTheStagedKey(t *testing.T) {
	t.Parallel()
	stolen := newRing(t)
	_, err := stolen.Stage(epoch, 0)
	must(t, err)
	ring := clone(stolen)
	rotate(t, ring, epoch)
	// A restored copy promotes it all the same, so it must go on opening.
	stolen.Promote(2, epoch.Add(time.Hour))
	for _, r := range []*keyring.Ring{ring, ring.Merge(stolen)} {
		if want := []keyring.State{keyring.Enabled, keyring.Enabled, keyring.Primary}; !slices.Equal(states(r), want) {
			t.Errorf("got %v", states(r))
		}
	}
}

func TestOlderCopyBringsBackNoWithdrawnKey(t *testing.T) {
	t.Parallel()
	older := newRing(t)
	ring := clone(older)
	_, err := ring.RotateSigningKey(epoch.Add(-time.Hour), 0)
	must(t, err)
	ring.RetireAuditKeys(ring.AddAuditKey())
	merged := older.Merge(ring)
	if keys := merged.SigningKeys; keys[0].InForce(epoch) || !keys[1].InForce(epoch) {
		t.Errorf("the signing keys are %+v", keys)
	}
	if keys, err := merged.DocumentKeys(); err != nil || len(keys) != 1 || !merged.AuditSigner().Equal(ring.AuditSigner()) {
		t.Errorf("%d audit keys are in force, %v", len(keys), err)
	}
}
