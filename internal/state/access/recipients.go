package access

import (
	"context"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
)

// NewRecipients returns those of recipients that the settings last in effect do not have.
// Before the first start there are no such settings, and no recipient is new.
func (k *Keeper) NewRecipients(ctx context.Context, recipients []string) []string {
	if _, err := k.Load(ctx); err != nil {
		return recipients
	}
	if k.Value().Serial == 0 {
		return nil
	}
	var known []string
	_ = json.Unmarshal(k.Value().Settings.Values["backup.recipients"], &known) // Then none is known.
	return slices.DeleteFunc(slices.Clone(recipients), func(recipient string) bool {
		return slices.ContainsFunc(known, func(text string) bool { return strings.TrimSpace(text) == recipient })
	})
}
