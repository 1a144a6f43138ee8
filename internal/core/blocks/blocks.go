// Package blocks cuts off single users and resources, whatever their tokens say.
package blocks

import (
	"context"
	"fmt"

	"kacls/internal/base/address"
)

// Target is a user or a resource. Exactly one field is set.
type Target struct {
	User     address.Email `json:"user,omitzero"`
	Resource string        `json:"resource,omitzero"`
}

func (t Target) String() string {
	if t.User != "" {
		return fmt.Sprintf("the user %q", t.User)
	}
	return fmt.Sprintf("the resource %q", t.Resource)
}

// List is a snapshot of the stored blocks.
type List interface {
	// Trusted fails once the snapshot is too old to go by.
	Trusted(ctx context.Context) error
	Has(t Target) bool
}
