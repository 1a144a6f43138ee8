package access

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
)

const (
	// farewellRetry is also how long one replica has a farewell to itself.
	farewellRetry = 30 * time.Second
	// farewellFor is how long one is tried. The webhook may have been removed because it is gone.
	farewellFor = time.Hour
)

// Farewell is the last message to a webhook, which tells it of its own removal. It is
// stored with the change, so that a restart does not lose it.
type Farewell struct {
	ID      string       `json:"id"`
	To      Webhook      `json:"to"`
	Record  audit.Record `json:"record"`
	NextTry time.Time    `json:"next_try,omitzero"`
}

func (c *contents) addFarewell(to Webhook, difference state.Difference, operator string) {
	if len(to.URL) == 0 {
		return
	}
	const most = 20
	record := audit.Record{
		Time:      state.Now(),
		Operation: protocol.ConfigChanged,
		Outcome:   audit.Allowed,
		Operator:  operator,
		Detail:    "this webhook is removed, and hears nothing more",
		Changes:   difference[:min(len(difference), most)],
	}
	c.Farewells = append(c.Farewells, Farewell{ID: rand.Text()[:12], To: to, Record: record})
}

// SendFarewells takes up the stored settings, and sends the farewells that are due.
func (k *Keeper) SendFarewells(ctx context.Context, send func(context.Context, Farewell) error) error {
	if err := k.Sync(ctx); err != nil {
		return err
	}
	for _, f := range k.Value().Farewells {
		if time.Now().Before(f.NextTry) {
			continue
		}
		if err := k.sendFarewell(ctx, f, send); err != nil && !errors.Is(err, state.ErrNoChange) {
			return err
		}
	}
	return nil
}

func (k *Keeper) sendFarewell(ctx context.Context, f Farewell, send func(context.Context, Farewell) error) error {
	same := func(other Farewell) bool { return other.ID == f.ID }
	err := k.Note(ctx, func(c *contents) error {
		i := slices.IndexFunc(c.Farewells, same)
		if i < 0 || time.Now().Before(c.Farewells[i].NextTry) {
			// Another replica has it.
			return state.ErrNoChange
		}
		c.Farewells[i].NextTry = state.Now().Add(farewellRetry)
		c.nextWrite()
		return nil
	})
	if err != nil {
		return err
	}
	if err := send(ctx, f); err != nil {
		k.gate.Logger.Warn("a removed webhook has not been told of its removal", "webhook", f.To.Name(), "error", err)
		if time.Since(f.Record.Time) < farewellFor {
			return nil
		}
	}
	return k.Note(ctx, func(c *contents) error {
		c.Farewells = slices.DeleteFunc(c.Farewells, same)
		c.nextWrite()
		return nil
	})
}
