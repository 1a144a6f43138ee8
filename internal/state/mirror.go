package state

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/store"
)

// Mirror is the second place of the documents.
type Mirror interface {
	store.Documents
	WrittenAt(context.Context, store.Name) (time.Time, error)
}

// mirrored is a [Document] of any kind that has a copy in the mirror.
type mirrored interface {
	Load(context.Context) (Divergence, error)
	Sync(context.Context) error
	MirrorErr() error
	broughtBy(ctx context.Context, source store.Documents, copied []store.Name) Difference
}

func (g *Gate) register(document mirrored) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.documents = append(g.documents, document)
}

func (g *Gate) mirroredDocuments() []mirrored {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.documents)
}

// MirrorErr says why the mirror may be behind, if it may.
func (g *Gate) MirrorErr() error {
	var err error
	for _, document := range g.mirroredDocuments() {
		err = cmp.Or(err, document.MirrorErr())
	}
	if err != nil {
		return fmt.Errorf("the mirror in backup.dir cannot be kept up to date: %w", err)
	}
	return nil
}

// CheckMirror is [Gate.MirrorErr] after a look at each document. It writes nothing.
func (g *Gate) CheckMirror(ctx context.Context) error {
	for _, document := range g.mirroredDocuments() {
		_, _ = document.Load(ctx) // That is the store's error, and not the mirror's.
	}
	return g.MirrorErr()
}

// KeepMirror tries again what has failed. Some documents are otherwise read only when
// someone asks for them, and their failure would outlast its cause.
func (g *Gate) KeepMirror(ctx context.Context) error {
	for _, document := range g.mirroredDocuments() {
		if document.MirrorErr() != nil {
			_ = document.Sync(ctx) // That is the store's error, and not the mirror's.
		}
	}
	return g.MirrorErr()
}

// MirrorErr says why the mirror's copy could not be read or written at the last attempt.
func (d *Document[T]) MirrorErr() error {
	if err := d.mirrorErr.Load(); err != nil {
		return *err
	}
	return nil
}

func (d *Document[T]) setMirrorErr(err error) { d.mirrorErr.Store(&err) }

// MirrorShut says why the mirror's copy could be neither used nor replaced at the last look.
func (d *Document[T]) MirrorShut() error {
	c := d.lastMirrored.Load()
	if c == nil || c.lost() {
		return nil
	}
	return c.err
}

// mirror returns nil if the document has no mirror that it may use.
func (d *Document[T]) mirror() Mirror {
	var mirror Mirror
	if !d.rules.Unmirrored {
		mirror = d.gate.Mirror()
	}
	if mirror == nil {
		d.lastMirrored.Store(nil)
		d.setMirrorErr(nil)
		return nil
	}
	if !d.sealedByKeyring {
		return mirror
	}
	// A mirror whose keyring does not open is another deployment's, or is ahead of this one.
	if err := d.gate.keys.MirrorShut(); err != nil {
		d.setMirrorErr(err)
		return nil
	}
	return mirror
}

// readMirror returns nil if there is no mirror.
func (d *Document[T]) readMirror(ctx context.Context) *copyOf[T] {
	mirror := d.mirror()
	if mirror == nil {
		return nil
	}
	c := d.read(ctx, mirror, &d.lastMirrored, d.Value())
	if d.sealedByKeyring && errors.Is(c.err, store.ErrDamaged) {
		// Its key may be in the mirror's keyring, if that has only now come into view.
		_, _ = d.gate.keys.Load(ctx) // The keyring's own look reports a failure.
		if d.mirror() == nil {
			return nil
		}
		c = d.read(ctx, mirror, &d.lastMirrored, d.Value())
	}
	known := d.known.Load()
	switch {
	case !c.usable() && !c.lost():
		d.setMirrorErr(c.err)
	case known == nil || c.divergence(known) == "":
		d.setMirrorErr(nil)
	default:
		// Only a write can show that an earlier failure is over.
	}
	return c
}

var errMirrorChanged = errors.New("the mirror's copy has changed since it was read")

// updateMirror copies the store's bytes to the mirror. It changes no state, and its
// failure stops nothing.
func (d *Document[T]) updateMirror(ctx context.Context, v view[T]) {
	const attempts = 3
	for range attempts {
		if !d.mirrorIsBehind(v) {
			return
		}
		err := d.overwriteMirror(ctx, v)
		if !errors.Is(err, errMirrorChanged) {
			d.setMirrorErr(err)
			return
		}
		v.mirrored = d.readMirror(ctx)
		v.forked = false
	}
}

func (d *Document[T]) mirrorIsBehind(v view[T]) bool {
	switch {
	case v.mirrored == nil:
		return false
	case !v.mirrored.usable():
		return v.mirrored.lost()
	case v.forked:
		// What it had is held by now.
		return true
	case v.mirrored.digest == v.stored.digest:
		return v.mirrored.outdated
	}
	// News are left for the next look to judge.
	news, err := d.addsTo(v.mirrored, v.stored.value, v.stored.digest)
	return err == nil && !news
}

func (d *Document[T]) overwriteMirror(ctx context.Context, v view[T]) error {
	mirror := d.mirror()
	if mirror == nil {
		return d.MirrorErr()
	}
	damaged := errors.Is(v.mirrored.err, store.ErrDamaged)
	err := mirror.Update(ctx, d.rules.Name, func(old []byte) ([]byte, error) {
		if !bytes.Equal(old, v.mirrored.bytes) {
			return nil, errMirrorChanged
		}
		if !damaged {
			return v.stored.bytes, nil
		}
		_, err := d.setAside(ctx, mirror, old)
		return v.stored.bytes, err
	})
	if err != nil {
		return err
	}
	d.lastMirrored.Store(v.stored)
	// The mirror is written second, so it lags as a matter of course. Damage is news.
	if !damaged {
		return nil
	}
	d.gate.countRepair(d.rules.Name, Damaged, true)
	return d.gate.Record(audit.Record{
		Operation: protocol.StateHealed,
		Detail:    fmt.Sprintf("the mirror's copy of %q was %s", d.rules.Name, Damaged),
		Changes:   d.unread("mirror"),
	})
}

// replaceMirror follows [Document.Replace], and keeps whatever the mirror had beside it.
func (d *Document[T]) replaceMirror(ctx context.Context, written *copyOf[T]) {
	mirror := d.mirror()
	if mirror == nil {
		return
	}
	d.setMirrorErr(mirror.Update(ctx, d.rules.Name, func(old []byte) ([]byte, error) {
		_, err := d.setAside(ctx, mirror, old)
		return written.bytes, err
	}))
	d.lastMirrored.Store(nil)
}
