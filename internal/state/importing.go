package state

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/store"
)

// ImportDocument is the name in the store of the mark that an import leaves.
const ImportDocument store.Name = "importing"

// importMark says that a folder and a database both serve this deployment, and share its
// mirror. What one store lacks is then the other's doing: no rollback, and no fork.
type importMark struct {
	Until time.Time `json:"until"`
}

func (g *Gate) importMarkIn(place store.Documents) store.Cache[importMark] {
	return store.Cache[importMark]{Documents: g.SealedIn(place), Name: ImportDocument}
}

// MarkImport has the service on a store expect the other store's changes until a time.
func (g *Gate) MarkImport(ctx context.Context, place store.Documents, until time.Time) error {
	return g.importMarkIn(place).Update(ctx, func(mark *importMark) error {
		mark.Until = until
		return nil
	})
}

// EndImport ends the mark in a store, and writes nothing if none is in force.
func (g *Gate) EndImport(ctx context.Context, place store.Documents) error {
	if !g.importingIn(ctx, place) {
		return nil
	}
	return g.MarkImport(ctx, place, time.Time{})
}

func (g *Gate) importing(ctx context.Context) bool { return g.importingIn(ctx, g.Store) }

// importingIn takes a mark that cannot be read for none.
func (g *Gate) importingIn(ctx context.Context, place store.Documents) bool {
	mark, err := g.importMarkIn(place).Get(ctx)
	return err == nil && time.Now().Before(mark.Until)
}

// RecordImport records an import that has copied documents from source, byte for byte.
// Those did not pass the gate, so the record lists what they hold.
func (g *Gate) RecordImport(ctx context.Context, source store.Documents, copied []store.Name, detail string) error {
	var brought Difference
	for _, document := range g.mirroredDocuments() {
		brought = append(brought, document.broughtBy(ctx, source, copied)...)
	}
	act := Act{Record: audit.Record{Operation: protocol.DatabaseImport, Detail: detail}}
	return g.recordSuccess(&act, "", brought.WideningFirst())
}

func (d *Document[T]) broughtBy(ctx context.Context, source store.Documents, copied []store.Name) Difference {
	if !slices.Contains(copied, d.rules.Name) {
		return nil
	}
	c := d.read(ctx, source, new(atomic.Pointer[copyOf[T]]), d.Value())
	if !c.usable() {
		// What does not open decides nothing.
		return nil
	}
	return d.compare(new(T), &c.value)
}
