package keyring

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/custody"
	"kacls/internal/core/keys"
	"kacls/internal/core/snapshot"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

// Document is the keyring's name in the store.
const Document store.Name = "keyring"

var (
	// ErrExists means that the store holds a keyring already.
	ErrExists = errors.New("a keyring exists already")
	// ErrMirrorShut means that the mirror has a whole keyring that the root key does not open.
	ErrMirrorShut = errors.New("the mirror in backup.dir does not open")
)

// Proposal is an act on the keyring.
type Proposal = state.Proposal[Ring]

// Keeper holds the open keyring, hands its snapshots to requests, and takes its changes
// to the gate. It implements [state.Keyring], and is safe for concurrent use.
type Keeper struct {
	*keys.Lookup
	document *state.Document[Ring]
	roots    Roots

	snapshot atomic.Pointer[snapshotOf]
	// fromFormat1 outlives a change of root, which erases the keyring's own trace of it.
	fromFormat1 atomic.Bool
}

type snapshotOf struct {
	ring     *Ring
	snapshot *keys.Snapshot
}

// NewKeeper reads nothing yet, and becomes the gate's keyring. residents connects to the
// keys that stay in their custodian.
func NewKeeper(gate *state.Gate, roots Roots, residents custody.Opener) *Keeper {
	k := &Keeper{roots: roots}
	rules := state.Rules[Ring]{Name: Document, Compare: Compare, Adopt: (*Ring).Adopt}
	k.document = state.NewDocument(gate, rules, codec{roots})
	k.Lookup = &keys.Lookup{
		Tracker:  snapshot.NewTracker(k.document.Sync),
		Snapshot: k.currentSnapshot,
		Devices:  keys.NewDevices(residents),
	}
	gate.UseKeyring(k)
	return k
}

// Open reads the stored keyring and its mirror, and writes nothing.
func (k *Keeper) Open(ctx context.Context) error {
	_, err := k.document.Load(ctx)
	mirror, shut := errors.AsType[unopened](k.MirrorShut())
	if shut && errors.Is(err, store.ErrNotFound) {
		return fmt.Errorf("%w, and %w: %s", err, ErrMirrorShut, mirror.Error())
	}
	if err != nil {
		return err
	}
	ring := k.Ring()
	// Only here, so that writing to the backup folder cannot stop a running service.
	if shut && mirror.keyring == ring.ID && mirror.rootSince > ring.RootSince {
		return fmt.Errorf("%w, since it is encrypted under a later root key than the stored keyring. Set root_key to that key. "+
			"If it was a rehearsal or another deployment that wrote to backup.dir, give that one its own backup.dir, "+
			"and delete the folder kacls-mirror-* here", ErrMirrorShut)
	}
	k.fromFormat1.Store(ring.mayBeFromFormat1())
	return nil
}

// OpensWith says why a process that started with other roots would not open the keyring, if
// it would not.
func (k *Keeper) OpensWith(ctx context.Context, stored store.Documents, roots Roots) error {
	sealedKey := k.Ring().SealedKey()
	// The stored copy may have moved to a root that this process lacks so far.
	if raw, err := stored.Get(ctx, Document); err == nil {
		s, err := parseSealedRing(raw)
		if err == nil && s.sumMatches() && s.RootSince > k.Ring().RootSince {
			sealedKey = s.SealedKey
		}
	}
	_, _, err := roots.open(ctx, sealedKey, rootLabel)
	return err
}

// Installation is an act that stores a keyring where there is none that opens.
type Installation struct {
	state.Act
	// Choose is as in [state.Replacement].
	Choose func(old []byte, record *audit.Record) (*Ring, error)
	// BeforeStore may make the root key. It runs once the gate has agreed.
	BeforeStore func(*Ring) error
}

// Install stores the keyring under the first of the roots.
func (k *Keeper) Install(ctx context.Context, in Installation) (state.Replaced, error) {
	return k.document.Replace(ctx, state.Replacement[Ring]{
		Act: in.Act,
		Choose: func(old []byte, record *audit.Record) (Ring, error) {
			ring, err := in.Choose(old, record)
			if err != nil {
				return Ring{}, err
			}
			k.fromFormat1.Store(ring.Format1() && ring.Format == Format2)
			// The other documents may be lost with the keyring.
			ring.Sealed = nil
			ring.noteNewRoot()
			return *ring, nil
		},
		BeforeStore: func(ring *Ring) error {
			if err := in.BeforeStore(ring); err != nil {
				return err
			}
			return ring.sealAnew(ctx, k.roots()[0])
		},
	})
}

// Ring returns all that is known of the keyring.
func (k *Keeper) Ring() *Ring { return k.document.Value() }

func (k *Keeper) currentSnapshot() *keys.Snapshot {
	ring := k.Ring()
	last := k.snapshot.Load()
	if last == nil || last.ring != ring {
		last = &snapshotOf{ring, ring.snapshot(Version.InUse)}
		k.snapshot.Store(last)
	}
	return last.snapshot
}

// Change passes a proposal through the gate, and stores the result under a new seal. That
// takes the root key: whoever could open an earlier copy cannot open this one without it.
func (k *Keeper) Change(ctx context.Context, p Proposal) (state.Difference, error) {
	var root Root
	edit := p.Edit
	p.Edit = func(ring *Ring, record *audit.Record) (err error) {
		// The root that opens it, so that a process with an outdated configuration
		// cannot move it back.
		_, root, err = k.roots.open(ctx, ring.seal.sealed, rootLabel)
		if err != nil {
			return err
		}
		if err := edit(ring, record); err != nil {
			return err
		}
		return ring.addSpareKeys(ctx, root, k.Ring())
	}
	return k.changeUnder(ctx, p, &root)
}

// Reseal moves the keyring under another root. makeRoot runs once the gate has agreed.
func (k *Keeper) Reseal(ctx context.Context, act state.Act, root Root, makeRoot func() error) (state.Difference, error) {
	return k.changeUnder(ctx, Proposal{
		Act: act,
		Edit: func(ring *Ring, _ *audit.Record) error {
			ring.noteNewRoot()
			return nil
		},
		BeforeStore: func(*Ring) error { return makeRoot() },
	}, &root)
}

// changeUnder reads root only after the proposal's edit.
func (k *Keeper) changeUnder(ctx context.Context, p Proposal, root *Root) (state.Difference, error) {
	return k.document.Change(ctx, Proposal{
		Act: p.Act,
		Edit: func(ring *Ring, record *audit.Record) error {
			ring.nextRevision()
			return p.Edit(ring, record)
		},
		BeforeStore: func(ring *Ring) error {
			if p.BeforeStore != nil {
				if err := p.BeforeStore(ring); err != nil {
					return err
				}
			}
			return ring.sealAnew(ctx, *root)
		},
	})
}

// Note is for bookkeeping, which adds no secret and needs no root key.
func (k *Keeper) Note(ctx context.Context, edit func(*Ring) error) error {
	return k.document.Note(ctx, func(ring *Ring) error {
		ring.nextRevision()
		return edit(ring)
	})
}

func (r *Ring) nextRevision() {
	r.Revision++
	r.RootSince = max(r.RootSince, 1)
}

// addSpareKeys puts under the root each document key that is new since before.
func (r *Ring) addSpareKeys(ctx context.Context, root Root, before *Ring) (err error) {
	for i, key := range r.AuditKeys {
		_, known := before.auditKey(key.Public)
		if known || key.DocumentKey.Len() == 0 || key.SpareKey != nil {
			continue
		}
		r.AuditKeys[i].SpareKey, err = root.seal(ctx, key.DocumentKey, r.spareLabel(key.Public))
		if err != nil {
			return err
		}
	}
	return nil
}

// Load is [state.Document.Load].
func (k *Keeper) Load(ctx context.Context) (state.Divergence, error) { return k.document.Load(ctx) }

// Absorb is [state.Document.Absorb].
func (k *Keeper) Absorb(ctx context.Context, from store.Documents) error {
	return k.document.Absorb(ctx, from)
}

// MirrorErr is [state.Document.MirrorErr].
func (k *Keeper) MirrorErr() error { return k.document.MirrorErr() }

// MirrorShut implements [state.Keyring].
func (k *Keeper) MirrorShut() error { return k.document.MirrorShut() }

// LoadStore implements [state.Keyring].
func (k *Keeper) LoadStore(ctx context.Context) error { return k.document.LoadStore(ctx) }

// DocumentKeys implements [state.Keyring].
func (k *Keeper) DocumentKeys() ([]store.DocumentKey, error) { return k.Ring().DocumentKeys() }

// Generation implements [state.Keyring].
func (k *Keeper) Generation() int {
	generation := 0
	for _, key := range k.Ring().AuditKeys {
		generation++
		if key.retired() {
			generation++
		}
	}
	return generation
}

// OpenSpare implements [state.Keyring].
func (k *Keeper) OpenSpare(ctx context.Context, spare store.SpareKey) (secret.Bytes, error) {
	ring := k.Ring()
	// A key that the keyring knows has been tried, or is retired and may be a thief's.
	if _, known := ring.auditKey(ed25519.PublicKey(spare.ID)); known {
		return secret.Bytes{}, store.ErrDamaged
	}
	key, _, err := k.roots.open(ctx, spare.Sealed, ring.spareLabel(spare.ID))
	if errors.Is(err, ErrWrongRoot) {
		return secret.Bytes{}, store.ErrDamaged
	}
	return key, err
}

// FromFormat1 implements [state.Keyring].
func (k *Keeper) FromFormat1() bool { return k.fromFormat1.Load() }

// HasSealed implements [state.Keyring].
func (k *Keeper) HasSealed(name store.Name) bool { return slices.Contains(k.Ring().Sealed, name) }

// NoteSealed implements [state.Keyring].
func (k *Keeper) NoteSealed(ctx context.Context, name store.Name) error {
	return k.Note(ctx, func(ring *Ring) error {
		ring.Sealed = append(ring.Sealed, name)
		return nil
	})
}

// Close ends the connections to resident keys.
func (k *Keeper) Close() error { return k.Devices.Close() }
