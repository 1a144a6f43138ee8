package state

import (
	"context"
	"time"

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

// importing takes a mark that cannot be read for none.
func (g *Gate) importing(ctx context.Context) bool {
	mark, err := g.importMarkIn(g.Store).Get(ctx)
	return err == nil && time.Now().Before(mark.Until)
}
