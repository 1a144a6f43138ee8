package tenant_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"time"

	"pgregory.net/rapid"

	"kacls/internal/app/backup"
	"kacls/internal/app/install"
	"kacls/internal/app/tenant"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
	"kacls/internal/core/takeout"
	"kacls/internal/state"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/blocklist"
	"kacls/internal/state/grants"
	"kacls/internal/state/keyring"
)

// noteKeys adds an event for each key of p's that it has not heard of.
func (m *model) noteKeys(p process) {
	m.did(p, keyring.Document, func(h heard) {
		for _, v := range p.Keys.Ring().Versions {
			if name := nameOf(v.ID, v.Material); v.State != keyring.Destroyed && len(h.keysOf(v.ID)) == 0 {
				h[&event{kind: keyMade, version: v.ID, keys: []string{name}}] = true
			}
		}
	})
}

func (m *model) rotate(t *rapid.T) {
	var resident custody.URI
	if rapid.IntRange(0, 2).Draw(t, "resident") == 0 {
		m.counts["resident keys"]++
		resident = m.addressOf(fmt.Sprint("k", m.counts["resident keys"]), "a")
	}
	m.command(t, func(p process) {
		_, err := p.KeyOps.Rotate(t.Context(), resident)
		must(t, err)
		m.noteKeys(p)
	})
}

func (m *model) schedule(t *rapid.T) {
	p := m.pick(t)
	m.follow(t, p)
	m.clock = m.clock.Add(time.Duration(rapid.IntRange(0, 1).Draw(t, "periods")) * p.Config.RotateEvery)
	before := p.Keys.Ring()
	must(t, p.KeyOps.RotateIfDue(t.Context(), m.clock))
	now := p.Keys.Ring().Primary()
	if now.ID != before.Primary().ID && before.Staged().ID != 0 && !now.Key.Equal(before.Staged().Key) {
		t.Fatal("the schedule did not promote the staged key")
	}
	m.noteKeys(p)
}

func pickVersion(t *rapid.T, p process) keyring.Version {
	versions := p.Keys.Ring().Versions
	return versions[rapid.IntRange(0, 7).Draw(t, "version")%len(versions)]
}

func (m *model) decide(t *rapid.T) {
	kind := rapid.SampledFrom([]eventKind{disabled, disabled, undone, destroyed}).Draw(t, "decision")
	m.command(t, func(p process) {
		id := pickVersion(t, p).ID
		if err := decideAbout(t, p, id, kind); err != nil {
			if _, forbidden := errors.AsType[*state.Forbidden](err); forbidden {
				t.Fatalf("the gate refuses an ordinary command: %v", err)
			}
			return
		}
		m.counts[string(kind)]++
		m.did(p, keyring.Document, func(h heard) {
			keys := h.keysOf(id)
			switch kind {
			case disabled:
				for _, key := range keys {
					h.disable(true, key)
				}
			case undone:
				h.undo(h.deciding(disabled, keys...))
			default:
				for _, key := range keys {
					h[&event{kind: destroyed, keys: []string{key}}] = true
				}
			}
		})
	})
}

func decideAbout(t *rapid.T, p process, id envelope.VersionID, kind eventKind) error {
	switch kind {
	case disabled:
		return p.KeyOps.Disable(t.Context(), id)
	case undone:
		return p.KeyOps.Enable(t.Context(), id)
	default:
	}
	_, err := p.Keys.Change(t.Context(), keyring.Proposal{
		Act: state.Act{Record: audit.Record{Operation: protocol.KeysDestroy}},
		Edit: func(ring *keyring.Ring, _ *audit.Record) error {
			return ring.Destroy(id, time.Now().Add(2*keyring.DestroyAfter))
		},
	})
	return err
}

func (m *model) block(t *rapid.T) {
	user := rapid.SampledFrom(users).Draw(t, "user")
	lift := rapid.Bool().Draw(t, "lift")
	m.command(t, func(p process) {
		m.did(p, blocklist.Document, func(h heard) {
			if lift && len(h.blocking(user)) > 0 {
				must(t, p.Blocks.Lift(t.Context(), state.Author{}, blocks.Target{User: user}, "", ""))
				h.undo(h.blocking(user))
				return
			}
			m.counts["blocks"]++
			_, err := p.Blocks.Add(t.Context(), state.Author{}, blocks.Target{User: user}, fmt.Sprint(m.counts["blocks"]))
			must(t, err)
			h[&event{kind: blocked, user: user}] = true
		})
	})
}

func (m *model) spend(t *rapid.T) {
	p := m.pick(t)
	m.follow(t, p)
	known := p.knows[grants.Document]
	_, err := p.Grants.Spend(t.Context(), takeout.Use{Admin: users[0], Approvers: users}, time.Now())
	// The end of the grant stands in its document as a block does in the list.
	left := len(known.standing(spent)) < grantedKeys && len(known.standing(blocked)) == 0
	if (err == nil) != left {
		t.Fatalf("after %d keys, spending gives %v", len(known.standing(spent)), err)
	}
	if left {
		m.did(p, grants.Document, func(h heard) { h[&event{kind: spent}] = true })
	}
}

func (m *model) wrap(t *rapid.T) {
	p := m.pick(t)
	m.follow(t, p)
	err := m.tryWrap(t, p)
	// Two copies may each have disabled the other's primary.
	if p.Keys.Ring().Primary().ID != 0 {
		must(t, err)
	}
}

// tryWrap also checks that the store alone has the key of what it wraps.
func (m *model) tryWrap(t *rapid.T, p process) error {
	b, err := wrapWith(t, p.Tenant)
	if err != nil {
		return err
	}
	if !eventsOf(m.storedRing(t)).holds(b.key) {
		t.Fatalf("version %d wrapped, and the store lacks its key", b.version)
	}
	if !p.knows[keyring.Document].inUse(b.key) {
		t.Fatalf("version %d wrapped, and is disabled", b.version)
	}
	m.blobs = append(m.blobs, b)
	m.counts["wraps"]++
	return nil
}

func wrapWith(t *rapid.T, d *tenant.Tenant) (issued, error) {
	blob, id, err := envelope.SealDataKey(t.Context(), d.Keys, dataKey)
	v, _ := d.Keys.Ring().Version(id)
	return issued{blob, id, nameOf(id, v.Material), v.Resident != "", d.Keys.Ring().ID}, err
}

// relocate adds no event: an address is no part of a key.
func (m *model) relocate(t *rapid.T) {
	mount := rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "mount")
	m.command(t, func(p process) {
		for _, v := range p.Keys.Ring().Versions {
			to := m.addressOf(deviceKeyOf(v.Resident), mount)
			if strings.HasPrefix(string(v.Resident), "vault:") && v.Resident != to {
				_, err := p.KeyOps.Relocate(t.Context(), v.ID, to)
				must(t, err)
				m.counts["relocations"]++
			}
		}
	})
}

func (m *model) reseal(t *rapid.T) {
	to := custody.URI("file:" + rapid.SampledFrom(rootFiles).Draw(t, "root"))
	m.command(t, func(p process) {
		_, err := p.KeyOps.Reseal(t.Context(), to)
		must(t, err)
		m.counts["reseals"]++
	})
}

func (m *model) rotateAudit(t *rapid.T) {
	m.command(t, func(p process) {
		_, err := p.KeyOps.RotateAuditKey(t.Context(), p.Store, false)
		must(t, err)
		m.counts["audit keys"]++
		m.auditRotated = true
		m.did(p, grants.Document, func(h heard) {
			if len(h.standing(spent)) < grantedKeys {
				h[&event{kind: blocked}] = true
			}
		})
	})
}

func (m *model) finishUpgrade(t *rapid.T) {
	m.command(t, func(p process) {
		_, err := p.KeyOps.FinishUpgrade(t.Context())
		if !errors.Is(err, state.ErrNoChange) {
			must(t, err)
			m.counts["upgrades"]++
		}
	})
}

type savedRing struct {
	ring  *keyring.Ring
	knows heard
}

func (m *model) backUp(t *rapid.T) {
	m.command(t, func(p process) {
		path := filepath.Join(m.dir, "by-hand.age")
		must(t, os.RemoveAll(path))
		_, err := p.KeyOps.Backup(t.Context(), path, []backup.Recipient{m.recipient})
		must(t, err)
		ring, err := backup.Read(path, filepath.Join(m.dir, "identity.txt"))
		must(t, err)
		m.backups = append(m.backups, savedRing{ring, maps.Clone(p.knows[keyring.Document])})
	})
}

func (m *model) restore(t *rapid.T) {
	saved := m.backups[rapid.IntRange(0, len(m.backups)-1).Draw(t, "backup")]
	m.command(t, func(p process) { m.restoreInto(t, p, saved) })
}

func (m *model) restoreInto(t *rapid.T, p process, saved savedRing) {
	before := p.Keys.Ring()
	restored, err := m.site(t, m.setup).Restore(t.Context(), []*keyring.Ring{saved.ring}, install.RestoreOptions{})
	forbidden, _ := errors.AsType[*state.Forbidden](err)
	movesPrimary := forbidden != nil && (forbidden.Change.Kind == state.PrimaryLeftDevice || forbidden.Change.Kind == state.PrimaryLost)
	if movesPrimary || errors.Is(err, keyring.ErrNeedsUpgrade) {
		m.counts["refused restores"]++
		return
	}
	must(t, err)
	must(t, p.Keys.Refresh(t.Context()))
	from := before.OriginOf(saved.ring)
	m.counts[fmt.Sprint("restores of origin ", from)]++
	m.spread(p, keyring.Document, p.knows[keyring.Document].restored(saved.knows, before, from))
	m.checkProcess(t, p)

	after := restored.After
	moved := nameOf(after.Primary().ID, after.Primary().Material) != nameOf(before.Primary().ID, before.Primary().Material)
	switch {
	case moved != restored.Difference.Has(state.PrimaryMoved):
		t.Fatalf("the primary has moved: %v; the difference is %v", moved, restored.Difference)
	case moved && from == keyring.OtherService:
		t.Fatal("another service's backup has moved the primary")
	case before.Primary().Resident != "" && after.Primary().Resident == "":
		t.Fatal("the primary has left its device")
	case from == keyring.OtherService && after.Overlaps(saved.ring) && !before.Overlaps(saved.ring):
		t.Fatal("another service's audit key is trusted")
	}
	for _, v := range after.Versions {
		old, _ := before.Version(v.ID)
		gained := len(v.Keys()) > len(old.Keys()) && restored.Difference.Has(state.KeyAdded)
		if (gained || old.State != keyring.Disabled) && after.MayDestroy(v.ID, time.Now().Add(keyring.DestroyAfter-time.Hour)) == nil {
			t.Fatalf("version %d can be destroyed without its wait", v.ID)
		}
	}
}

// importFolder moves to the database, and brings a later change over with a second run.
func (m *model) importFolder(t *rapid.T) {
	if m.databaseURL == "" || m.setup.inDatabase {
		t.Skip()
	}
	m.followAll(t)
	m.stopAll()
	starts := false
	m.command(t, func(process) { starts = true })
	if !starts {
		return
	}
	moved := m.setup
	moved.inDatabase = true
	run := func() {
		imported, err := m.site(t, moved).Import(t.Context(), m.config(t, m.setup).DataDir, false, func() {})
		must(t, err)
		if imported.Differing != nil {
			t.Fatalf("the import could not merge %v", imported.Differing)
		}
	}
	run()
	rapid.SampledFrom([]func(*rapid.T){m.block, m.rotate, m.decide}).Draw(t, "meanwhile")(t)
	run()
	m.setup = moved
	m.counts["imports"]++
	m.command(t, func(p process) {
		m.checkProcess(t, p)
		alarms, err := p.Store.Recent(t.Context(), auditlog.Query{Operations: []protocol.Operation{protocol.StateHealed, protocol.StateForked}}, auditlog.Position{}, 1)
		must(t, err)
		if len(alarms) > 0 {
			t.Fatalf("the import raised an alarm: %+v", alarms[0].Record)
		}
	})
	m.start(t)
}
