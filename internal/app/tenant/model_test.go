package tenant_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"kacls/internal/app/config"
	"kacls/internal/app/keyops"
	"kacls/internal/app/tenant"
	"kacls/internal/base/address"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/state"
	"kacls/internal/state/blocklist"
	"kacls/internal/state/grants"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
)

var (
	inFolder   = flag.Int("folder-sequences", 25, "how many sequences the model runs on a folder")
	inDatabase = flag.Int("database-sequences", 4, "how many it runs that move to PostgreSQL")
)

// Random commands and accidents must lose no key, and loosen nothing without a record that
// says so. The sequences are the same in every run, unless -rapid.seed gives others.
func TestStateNeverGoesBack(t *testing.T) {
	t.Setenv("VAULT_TOKEN", "hvs.test")
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		must(t, flag.Set("rapid.seed", "1"))
	}
	t.Run("folder", func(t *testing.T) { checkModel(t, "", *inFolder) })
	t.Run("PostgreSQL", func(t *testing.T) {
		url, err := database.ForTest(t).Create(t.Context())
		testkit.Check(t, err)
		checkModel(t, url, *inDatabase)
	})
}

func checkModel(t *testing.T, databaseURL string, sequences int) {
	must(t, flag.Set("rapid.checks", strconv.Itoa(sequences)))
	l := newLab(t, databaseURL)
	counts := map[string]int{}
	rapid.Check(t, func(t *rapid.T) {
		m := newModel(t, l, counts)
		defer m.stopAll()
		steps := map[string]func(*rapid.T){
			// What leaves the store as someone put it.
			"snapshot": m.snapshot, "roll back": m.rollBack, "damage": m.damage, "stop": m.stop,
			"mistaken init": m.mistakenInit,
		}
		for name, step := range map[string]func(*rapid.T){
			"start": m.start, "wrap": m.wrap, "wrap again": m.wrap, "spend": m.spend,
			"rotate": m.rotate, "schedule": m.schedule, "decide": m.decide, "decide again": m.decide, "block": m.block,
			"relocate": m.relocate, "reseal": m.reseal, "rotate-audit": m.rotateAudit, "upgrade": m.finishUpgrade,
			"back up": m.backUp, "restore": m.restore, "import": m.importFolder, "clone": m.clone,
			"swap the resident key": m.swapResident, "lose the root key": m.loseRoot, "": m.check,
		} {
			steps[name] = m.watched(step)
		}
		t.Repeat(steps)
	})
	t.Log(counts)
}

type process struct {
	*tenant.Tenant
	knows holder
}

type issued struct {
	blob     []byte
	version  envelope.VersionID
	key      string
	resident bool
	keyring  string
}

type model struct {
	*lab
	setup  setup
	counts map[string]int
	// places is the store, and the mirror if there is one.
	places    []holder
	replicas  []process
	blobs     []issued
	snapshots []savedState
	backups   []savedRing
	clock     time.Time
	// epoch rises whenever something may have been forgotten for good.
	epoch        int
	upgraded     bool
	auditRotated bool

	mu      sync.Mutex
	records []audit.Record
}

func newModel(t *rapid.T, l *lab, counts map[string]int) *model {
	m := &model{lab: l, counts: counts, clock: time.Now()}
	m.setup.mirrored = rapid.Bool().Draw(t, "mirrored")
	from := rapid.SampledFrom([]origin{thisRelease, format2, format1}).Draw(t, "origin")
	counts["begun with "+string(from)]++
	m.upgraded = from != thisRelease
	l.wipe(t)
	for _, to := range m.realPlaces(t) {
		for name, body := range l.firstDay[from] {
			l.put(t, to, name, body)
		}
	}
	if from == format1 {
		l.put(t, m.storeOf(t, m.setup), "blocks-begun", []byte("{}"))
	}
	m.describePlaces(t, eventsOf(m.storedRing(t)))
	m.backups = []savedRing{{l.stranger, eventsOf(l.stranger)}}
	m.snapshot(t)
	m.start(t)
	if l.databaseURL != "" && rapid.Bool().Draw(t, "moves at once") {
		m.importFolder(t)
	}
	return m
}

func (m *model) realPlaces(t *rapid.T) []place {
	if m.setup.mirrored {
		return []place{m.storeOf(t, m.setup), m.mirror(t)}
	}
	return []place{m.storeOf(t, m.setup)}
}

// describePlaces begins the model's own account of a deployment with some keys.
func (m *model) describePlaces(t *rapid.T, keys heard) {
	m.places = nil
	for range m.realPlaces(t) {
		m.places = append(m.places, holder{keyring.Document: maps.Clone(keys), blocklist.Document: {}, grants.Document: {}})
	}
}

// storedRing returns what a new process would find in the store alone.
func (m *model) storedRing(t *rapid.T) (ring *keyring.Ring) {
	m.storeOf(t, m.setup).with(t, func(s store.Documents) {
		var err error
		ring, err = keyring.Read(t.Context(), s, keyops.RootsOf(func() *config.Config { return m.config(t, m.setup) }))
		must(t, err)
	})
	return ring
}

// watched checks that whatever a step loosens in the store has its record.
func (m *model) watched(step func(*rapid.T)) func(*rapid.T) {
	return func(t *rapid.T) {
		before := m.places[0].clone()
		m.takeRecords()
		step(t)
		after := m.places[0]
		records := m.takeRecords()
		want := func(kind audit.ChangeKind, subject string) {
			m.counts["loosenings with a record"]++
			if !recorded(records, kind, subject) {
				t.Fatalf("no record has %s of %s: %+v", kind, subject, records)
			}
		}
		if before[keyring.Document] != nil && after[keyring.Document] != nil {
			for key, id := range before[keyring.Document].versions() {
				if !before[keyring.Document].inUse(key) && after[keyring.Document].inUse(key) {
					want(state.KeyEnabled, keyring.Subject(id))
				}
			}
		}
		for _, user := range users {
			wasBlocked := len(before[blocklist.Document].blocking(user)) > 0
			// A copy that had lost its key says nothing of what it held.
			wasDamaged := slices.ContainsFunc(records, func(r audit.Record) bool { return strings.Contains(r.Detail, `"blocks" was damaged`) })
			if wasBlocked && after[blocklist.Document] != nil && len(after[blocklist.Document].blocking(user)) == 0 && !wasDamaged {
				want(state.BlockLifted, string(user))
			}
		}
	}
}

func recorded(records []audit.Record, kind audit.ChangeKind, subject string) bool {
	return slices.ContainsFunc(records, func(r audit.Record) bool {
		return r.Outcome == audit.Allowed && slices.ContainsFunc(r.Changes, func(c audit.Change) bool {
			return c.Kind == kind && c.Subject == subject && c.Widens
		})
	})
}

func (m *model) takeRecords() []audit.Record {
	m.mu.Lock()
	defer m.mu.Unlock()
	records := m.records
	m.records = nil
	return records
}

func (m *model) openTenant(t *rapid.T) (*tenant.Tenant, error) {
	opened, err := tenant.Open(t.Context(), m.config(t, m.setup), quiet)
	if err != nil {
		return nil, err
	}
	write := opened.Gate.Append
	opened.Gate.Append = func(r audit.Record) error {
		m.mu.Lock()
		m.records = append(m.records, r)
		m.mu.Unlock()
		return write(r)
	}
	return opened, nil
}

// opens reports whether p has a key for the copy of a document in a place. After a change
// of the audit key, a copy from before it is as good as damaged.
func (m *model) opens(t *rapid.T, p process, in place, name store.Name) bool {
	if name == keyring.Document {
		return true
	}
	envelope := store.ParseEnvelope(read(t, in)[name])
	if envelope.Sealed == nil {
		return envelope.Format == 1 && p.Gate.MayBeUnsealed(name)
	}
	keys, err := p.Keys.DocumentKeys()
	must(t, err)
	for _, key := range keys {
		if _, err := secret.Open(key.Key, envelope.Sealed, []byte(name)); err == nil {
			return true
		}
	}
	if envelope.Spare == nil {
		return false
	}
	// A key that the keyring has never had is found in the document itself.
	isRetired := slices.ContainsFunc(p.Keys.Ring().AuditKeys, func(k keyring.AuditKey) bool { return bytes.Equal(k.Public, envelope.Spare.ID) })
	if !isRetired {
		m.counts["documents opened with a spare key"]++
	}
	return !isRetired
}

// copiesFor returns what each place tells p of a document.
func (m *model) copiesFor(t *rapid.T, p process, name store.Name) (copies []heard) {
	for i, in := range m.realPlaces(t) {
		events := m.places[i][name]
		if events != nil && !m.opens(t, p, in, name) {
			events = nil
		}
		copies = append(copies, events)
	}
	return copies
}

// sync has p read and repair one document, and the model with it.
func (m *model) sync(t *rapid.T, p process, name store.Name) error {
	copies := m.copiesFor(t, p, name)
	repairs := p.Gate.Repairs()
	err := map[store.Name]func(context.Context) error{
		keyring.Document: p.Keys.Refresh, blocklist.Document: p.Blocks.Refresh, grants.Document: p.Grants.Sync,
	}[name](t.Context())

	lost := p.knows[name] == nil && !slices.ContainsFunc(copies, func(h heard) bool { return h != nil })
	if (err != nil) != lost {
		t.Fatalf("%s is lost: %v; reading it gives %v", name, lost, err)
	}
	if lost {
		return err
	}
	all := heard{}
	for _, events := range append([]heard{p.knows[name]}, copies...) {
		all.learn(events)
	}
	if copies[0] == nil || differ(copies[0], all) {
		m.counts["repairs"]++
		if p.Gate.Repairs() == repairs {
			t.Fatalf("a repair of %s was not counted", name)
		}
	}
	m.spread(p, name, all)
	return nil
}

// differ reports whether two copies would answer some request differently.
func differ(a, b heard) bool {
	if !maps.Equal(a.versions(), b.versions()) || len(a.standing(spent)) != len(b.standing(spent)) {
		return true
	}
	for key := range a.versions() {
		if a.inUse(key) != b.inUse(key) {
			return true
		}
	}
	return slices.ContainsFunc(users, func(user address.Email) bool { return len(a.blocking(user)) != len(b.blocking(user)) })
}

// spread notes that p has stored a document.
func (m *model) spread(p process, name store.Name, events heard) {
	events.learn(nil)
	for _, h := range append([]holder{p.knows}, m.places...) {
		h[name] = maps.Clone(events)
	}
}

// did notes what p has stored, after following.
func (m *model) did(p process, name store.Name, edit func(heard)) {
	edit(p.knows[name])
	m.spread(p, name, p.knows[name])
}

func (m *model) tryToFollow(t *rapid.T, p process) error {
	for _, name := range documents {
		if err := m.sync(t, p, name); err != nil {
			return err
		}
	}
	forks, err := p.Gate.Forks(t.Context())
	must(t, err)
	if len(forks) > 0 {
		t.Fatalf("a false alarm: %v", forks)
	}
	return nil
}

func (m *model) follow(t *rapid.T, p process) { must(t, m.tryToFollow(t, p)) }

func (m *model) followAll(t *rapid.T) {
	for _, p := range m.replicas {
		m.follow(t, p)
	}
}

// open starts a process. It must fail if a document has no usable copy, and only then.
func (m *model) open(t *rapid.T) (process, bool) {
	opened, err := m.openTenant(t)
	lost := !slices.ContainsFunc(m.places, func(h holder) bool { return h[keyring.Document] != nil })
	// A sample's keyring does not name our URL. If it also lacks the key that signed the log,
	// nothing shows that it is ours.
	if errors.Is(err, keyring.ErrOtherTenant) && m.upgraded && m.auditRotated {
		lost = true
	}
	if (err != nil) != lost {
		t.Fatalf("the keyring is lost: %v; starting gives %v", lost, err)
	}
	p := process{opened, holder{}}
	if err == nil {
		err = m.tryToFollow(t, p)
	}
	if err == nil {
		return p, true
	}
	m.counts["refused starts"]++
	if opened != nil {
		must(t, opened.Close())
	}
	return p, false
}

func (m *model) start(t *rapid.T) {
	if len(m.replicas) == 3 {
		t.Skip()
	}
	if p, ok := m.open(t); ok {
		m.replicas = append(m.replicas, p)
		must(t, p.KeyOps.NoteOwner(t.Context()))
	}
}

func (m *model) pick(t *rapid.T) process {
	if len(m.replicas) == 0 {
		t.Skip()
	}
	return m.replicas[rapid.IntRange(0, len(m.replicas)-1).Draw(t, "replica")]
}

func (m *model) stop(t *rapid.T) {
	p := m.pick(t)
	m.replicas = slices.DeleteFunc(m.replicas, func(other process) bool { return other.Tenant == p.Tenant })
	m.epoch++
	must(t, p.Close())
}

func (m *model) stopAll() {
	for _, p := range m.replicas {
		_ = p.Close() // It may no longer be able to note the end of its log.
	}
	m.replicas = nil
	m.epoch++
}

// command runs do in a process of its own, as an operator's command does. The
// replicas hear of it only when they next follow.
func (m *model) command(t *rapid.T, do func(process)) {
	if p, ok := m.open(t); ok {
		do(p)
		must(t, p.Close())
	}
}

// check runs after each step, on the replicas that have had time to follow.
func (m *model) check(t *rapid.T) {
	for _, p := range m.replicas {
		if rapid.Bool().Draw(t, "follows") {
			m.follow(t, p)
			m.checkProcess(t, p)
		}
	}
}

func (m *model) checkProcess(t *rapid.T, p process) {
	want := p.knows[keyring.Document]
	held := 0
	for _, v := range p.Keys.Ring().Versions {
		names := map[string]bool{}
		for _, key := range v.Keys() {
			name := nameOf(v.ID, key)
			names[name] = true
			if !want.holds(name) || want.inUse(name) != v.InUse(key) {
				t.Fatalf("a key of version %d should be there: %v, and in use: %v", v.ID, want.holds(name), want.inUse(name))
			}
		}
		held += len(names)
	}
	if held != len(want.versions()) {
		t.Fatalf("the keyring has %d keys, and should have %d", held, len(want.versions()))
	}
	m.checkBlobs(t, p, true)
	for _, user := range users {
		if want := len(p.knows[blocklist.Document].blocking(user)) > 0; p.Blocks.HasUser(user) != want {
			t.Fatalf("%s should be blocked: %v", user, want)
		}
	}
	if used, want := p.Grants.Value().Grants[0].Used, len(p.knows[grants.Document].standing(spent)); int(used) != want {
		t.Fatalf("the grant has used %d keys, and %d are known to be spent", used, want)
	}
}

func (m *model) checkBlobs(t *rapid.T, p process, custodiansWork bool) {
	known := p.knows[keyring.Document]
	for _, b := range m.blobs {
		got, _, err := envelope.OpenDataKey(t.Context(), p.Keys, b.blob)
		switch {
		case err == nil && (!got.Key.Equal(dataKey.Key) || !known.inUse(b.key)):
			t.Fatalf("a blob of version %d opens, and must not", b.version)
		case err == nil:
			m.counts["opened"]++
		case known.inUse(b.key) && (custodiansWork || !b.resident):
			t.Fatalf("the key of version %d is known, and its blob gives %v", b.version, err)
		case errors.Is(err, envelope.ErrInvalid) && !known.holds(b.key) && (b.resident || b.keyring != p.Keys.Ring().ID):
			// The cases that the threat model names: a custodian's ciphertext has no room for
			// a mark, or the mark is of a keyring that has been replaced.
			m.counts["blobs of a lost version called damaged"]++
		case errors.Is(err, envelope.ErrInvalid):
			t.Fatalf("a good blob of version %d is called damaged", b.version)
		default:
			m.counts["refused with a cause"]++
		}
	}
}
