package tenant_test

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"

	"pgregory.net/rapid"

	"kacls/internal/app/tenant"
	"kacls/internal/core/blocks"
	"kacls/internal/state"
	"kacls/internal/state/grants"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
)

type savedState struct {
	files []files
	knows []holder
	epoch int
}

func (m *model) snapshot(t *rapid.T) {
	saved := savedState{epoch: m.epoch}
	for i, in := range m.realPlaces(t) {
		saved.files = append(saved.files, read(t, in))
		saved.knows = append(saved.knows, m.places[i].clone())
	}
	m.snapshots = append(m.snapshots, saved)
}

// letMirrorsBeJudged has the replicas look. One that had not seen the last change before the
// store lost it would take that change, in the mirror, for a clone's, and hold it.
func (m *model) letMirrorsBeJudged(t *rapid.T) {
	if m.setup.mirrored {
		m.followAll(t)
	}
}

// rollBack puts back one document or all, in the store, in the mirror or in both, and
// may stop every replica first, as when a whole machine goes back.
func (m *model) rollBack(t *rapid.T) {
	saved := m.snapshots[rapid.IntRange(0, len(m.snapshots)-1).Draw(t, "snapshot")]
	only := rapid.SampledFrom(append([]store.Name{"", "", ""}, documents...)).Draw(t, "only")
	where := rapid.IntRange(1, 3).Draw(t, "places")
	if rapid.IntRange(0, 2).Draw(t, "cold") == 0 {
		m.stopAll()
	}
	m.letMirrorsBeJudged(t)
	if len(m.replicas) == 0 {
		m.epoch++
	} else if saved.epoch != m.epoch {
		// That mirror may know what no replica does, and would rightly pass for a clone's.
		where &^= 2
	}
	for i, in := range m.realPlaces(t) {
		for _, name := range documents {
			if where&(1<<i) != 0 && (only == "" || only == name) {
				m.put(t, in, name, saved.files[i][name])
				m.places[i][name] = maps.Clone(saved.knows[i][name])
			}
		}
	}
	m.counts["rollbacks"]++
}

func (m *model) damage(t *rapid.T) {
	m.letMirrorsBeJudged(t)
	i := rapid.IntRange(0, len(m.places)-1).Draw(t, "place")
	name := rapid.SampledFrom(documents).Draw(t, "document")
	in := m.realPlaces(t)[i]
	text := read(t, in)[name]
	// Nothing tells a keyring of format 1 with a wrong byte from one under another root key.
	isFormat1 := store.ParseEnvelope(text).Format == 1
	switch how := rapid.IntRange(0, 2).Draw(t, "how"); {
	case m.places[i][name] == nil:
		return
	// A ledger that is missing is an empty one, which grants nothing.
	case how == 0 && name != grants.Document:
		text = nil
	case how == 1, isFormat1:
		text = text[:len(text)/2]
	default:
		// In the sealed key of a keyring, or the sealed contents of another document.
		at := bytes.Index(text, []byte(`"sealed`)) + 20 + rapid.IntRange(0, 30).Draw(t, "at")
		text[at] = map[bool]byte{true: 'B', false: 'A'}[text[at] == 'A']
	}
	m.put(t, in, name, text)
	m.places[i][name] = nil
	if len(m.replicas) == 0 {
		m.epoch++
	}
}

// mistakenInit loses everything but a backup, makes a new keyring, uses it, and restores.
func (m *model) mistakenInit(t *rapid.T) {
	if rapid.IntRange(0, 2).Draw(t, "happens") != 0 {
		t.Skip()
	}
	m.backUp(t)
	saved := m.backups[len(m.backups)-1]
	m.stopAll()
	m.wipe(t)
	_, err := m.site(t, m.setup).Create(t.Context())
	must(t, err)
	m.furnish(t, m.setup, true)
	m.describePlaces(t, eventsOf(m.storedRing(t)))
	m.snapshots = nil
	m.snapshot(t)
	m.counts["mistaken inits"]++

	m.start(t)
	m.wrap(t)
	p := m.replicas[0]
	isOwn := p.Keys.Ring().OriginOf(saved.ring) == keyring.SameService
	m.restoreInto(t, p, saved)
	for key := range saved.knows.versions() {
		if p.knows[keyring.Document].inUse(key) != saved.knows.inUse(key) {
			t.Fatalf("a key was in use: %v, and the restore has changed that", saved.knows.inUse(key))
		}
	}
	if was := saved.ring.Primary(); isOwn && was.ID > 1 && p.Keys.Ring().Primary().ID != was.ID {
		t.Fatalf("the primary was version %d, and is version %d", was.ID, p.Keys.Ring().Primary().ID)
	}
}

// clone copies the store, and works on the copy while it shares the mirror.
func (m *model) clone(t *rapid.T) {
	if !m.setup.mirrored {
		t.Skip()
	}
	p := m.pick(t)
	ctx := t.Context()
	m.followAll(t)
	// Once more, since a later one may have known more.
	m.followAll(t)
	must(t, p.Heads.Sync(ctx))
	cloned := setup{mirrored: true, clone: true}
	must(t, os.RemoveAll(m.config(t, cloned).DataDir))
	for name, body := range read(t, m.storeOf(t, m.setup)) {
		m.put(t, m.storeOf(t, cloned), name, body)
	}
	other, err := tenant.Open(ctx, m.config(t, cloned), quiet)
	must(t, err)
	primary := p.Keys.Ring().Primary().ID
	_, err = other.KeyOps.Rotate(ctx, "")
	must(t, err)
	b, err := wrapWith(t, other)
	must(t, err)
	// Some of these are refused, as they would be anywhere.
	_ = other.KeyOps.Disable(ctx, primary)
	_ = other.KeyOps.Enable(ctx, pickVersion(t, p).ID)
	_ = other.Blocks.Lift(ctx, state.Author{}, blocks.Target{User: users[0]}, "", "")
	_, err = other.Blocks.Add(ctx, state.Author{}, blocks.Target{User: users[1]}, "on the clone")
	must(t, errors.Join(err, other.Close()))

	must(t, errors.Join(p.Follow(ctx), p.Heads.Sync(ctx)))
	m.did(p, keyring.Document, func(h heard) { h[&event{kind: keyMade, version: b.version, keys: []string{b.key}}] = true })
	m.blobs = append(m.blobs, b)
	m.checkProcess(t, p)
	if now := p.Keys.Ring().Primary().ID; now != primary {
		t.Fatalf("the clone has moved the primary from version %d to %d", primary, now)
	}
	forks, err := p.Gate.Forks(ctx)
	must(t, err)
	if !slices.ContainsFunc(forks, func(f state.Fork) bool { return f.Held.Subject == string(users[1]) }) {
		t.Fatalf("the clone's block is not among %v", forks)
	}
	_, err = p.Gate.DismissForks(ctx, state.Author{})
	must(t, err)
	m.counts["clones"]++
}

func (m *model) swapResident(t *rapid.T) {
	p := m.pick(t)
	m.follow(t, p)
	primary := p.Keys.Ring().Primary()
	m.custodian.Store(rapid.Int32Range(swapped, absent).Draw(t, "custodian"))
	defer m.custodian.Store(sound)
	mustFail := primary.ID == 0 || strings.HasPrefix(string(primary.Resident), "vault:")
	if err := m.tryWrap(t, p); (err != nil) != mustFail {
		t.Fatalf("with the resident key gone, wrapping gives %v", err)
	}
	m.checkBlobs(t, p, false)
}

// loseRoot has a replica meet a change of the keyring without its root key.
func (m *model) loseRoot(t *rapid.T) {
	p := m.pick(t)
	m.follow(t, p)
	m.rotate(t)
	giveBack := m.takeRoots(t, rapid.Bool().Draw(t, "swapped"))
	if err := p.Keys.Refresh(t.Context()); err == nil || m.tryWrap(t, p) == nil {
		t.Fatal("a replica that cannot open the keyring goes on wrapping")
	}
	m.checkBlobs(t, p, false)
	giveBack()
	// It would wait a moment before it tried the same bytes again.
	m.rotate(t)
	m.follow(t, p)
}
