// Package takeout says which grant lets an admin take a key out. A second admin has
// to approve each.
package takeout

import (
	"errors"
	"slices"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/core/protocol"
)

// Patience is how long a request waits for approval.
const Patience = 7 * 24 * time.Hour

// ErrNoGrant means that no active grant covers a use.
var ErrNoGrant = errors.New("no active grant covers this key")

// ID names a grant.
type ID string

// State is where a grant stands.
type State string

// The states.
const (
	Pending State = "pending"
	Active  State = "active"
	UsedUp  State = "used up"
	Expired State = "expired"
	Ended   State = "ended"
)

// Request is what an admin asks for. It cannot change afterwards, so the
// approver sees exactly what they approve.
type Request struct {
	Reason string `json:"reason"`
	// Seconds is how long the grant lasts, from its approval.
	Seconds int64  `json:"seconds"`
	MaxKeys uint64 `json:"max_keys"`
	// Resources narrows the grant, unless it is empty. An address stands for the
	// mail of that person.
	Resources []string `json:"resources,omitempty"`
}

// Duration returns how long the grant lasts.
func (r Request) Duration() time.Duration { return time.Duration(r.Seconds) * time.Second }

// Grant is a request and what became of it.
type Grant struct {
	ID ID `json:"id"`
	Request
	Requester address.Email `json:"requester"`
	Requested time.Time     `json:"requested"`
	Approver  address.Email `json:"approver,omitzero"`
	Approved  time.Time     `json:"approved,omitzero"`
	EndedBy   address.Email `json:"ended_by,omitzero"`
	Ended     time.Time     `json:"ended,omitzero"`
	// ApproverAliases are the other addresses in the approver's token.
	ApproverAliases []address.Email `json:"approver_aliases,omitempty"`
	// Used counts the keys released.
	Used uint64 `json:"used"`
	// Spent is each process's share of Used, so that the counts of two copies add up.
	Spent map[string]uint64 `json:"spent,omitempty"`
	// Number orders the requests of one second.
	Number int `json:"number"`
}

// Expires returns when the grant, or the wait for its approval, runs out.
func (g *Grant) Expires() time.Time {
	if g.Approver == "" {
		return g.Requested.Add(Patience)
	}
	return g.Approved.Add(g.Duration())
}

// State returns where the grant stands at now.
func (g *Grant) State(now time.Time) State {
	switch {
	case g.EndedBy != "":
		return Ended
	case g.Used >= g.MaxKeys:
		return UsedUp
	case !now.Before(g.Expires()):
		return Expired
	case g.Approver == "":
		return Pending
	}
	return Active
}

// Open reports whether the grant is pending or active.
func (g *Grant) Open(now time.Time) bool { return g.State(now) == Pending || g.State(now) == Active }

// Use is one admin's wish for one key.
type Use struct {
	Admin address.Email
	// Approvers are those whose approval still counts.
	Approvers []address.Email
	// Blocked is asked about their other addresses, which the configuration lacks.
	Blocked func(address.Email) bool
	// Resource names a file's key, and Owners the private key behind a message's.
	Resource string
	Owners   []address.Email
}

// Choose returns the grant that a use counts against. grants are the newest first.
func Choose(grants []Grant, u Use, now time.Time) (*Grant, error) {
	for i := range slices.Backward(grants) {
		if grants[i].covers(u, now) {
			return &grants[i], nil
		}
	}
	return nil, ErrNoGrant
}

func (g *Grant) covers(u Use, now time.Time) bool {
	if g.Requester != u.Admin || g.State(now) != Active {
		return false
	}
	if !slices.Contains(u.Approvers, g.Approver) {
		return false
	}
	if slices.ContainsFunc(g.ApproverAliases, u.Blocked) {
		return false
	}
	return len(g.Resources) == 0 || slices.ContainsFunc(g.Resources, u.isFor)
}

// isFor takes one of a grant's resources.
func (u Use) isFor(name string) bool {
	if slices.Contains(protocol.ResourceSpellings(name), u.Resource) {
		return true
	}
	return slices.Contains(u.Owners, address.Email(address.Fold(name)))
}
