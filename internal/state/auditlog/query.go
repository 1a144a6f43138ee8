package auditlog

import (
	"cmp"
	"slices"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
)

// Position orders records for paging.
type Position struct {
	Time      time.Time
	RequestID string
}

// Position returns where e stands among others.
func (e *Entry) Position() Position { return Position{e.Time, e.RequestID} }

// Compare orders positions, the oldest first.
func (p Position) Compare(other Position) int {
	return cmp.Or(p.Time.Compare(other.Time), cmp.Compare(p.RequestID, other.RequestID))
}

// Query selects the records that have one value of each list. A field that is
// empty selects all.
type Query struct {
	RequestIDs []string
	Resources  []string
	Users      []address.Email
	Refusals   []protocol.Code
	Operations []protocol.Operation
	Outcomes   []audit.Outcome
	Details
	// WouldRefuse selects the records that some rule in log mode objects to.
	WouldRefuse bool
	// Since is inclusive, and Until is not.
	Since, Until time.Time
}

// Condition is one list of a query. A store may use those that it has an index
// for to narrow a search, and leave the rest to [Query.Matches].
type Condition struct {
	// Member is the name in a record's JSON.
	Member string
	AnyOf  []string
	// Of returns that member of a record.
	Of func(*audit.Record) string
}

// Conditions returns every list of q, empty or not, the most selective first.
func (q *Query) Conditions() []Condition {
	return []Condition{
		condition("request_id", q.RequestIDs, func(r *audit.Record) string { return r.RequestID }),
		condition("resource_name", q.Resources, func(r *audit.Record) string { return r.ResourceName }),
		condition("user", q.Users, func(r *audit.Record) string { return string(r.User) }),
		condition("refusal", q.Refusals, func(r *audit.Record) string { return string(r.Refusal) }),
		condition("operation", q.Operations, func(r *audit.Record) string { return string(r.Operation) }),
		condition("outcome", q.Outcomes, func(r *audit.Record) string { return string(r.Outcome) }),
	}
}

func condition[S ~string](member string, values []S, of func(*audit.Record) string) Condition {
	c := Condition{Member: member, Of: of}
	for _, value := range values {
		c.AnyOf = append(c.AnyOf, string(value))
	}
	return c
}

// Matches reports whether q selects r. A member that r lacks matches no value.
func (q *Query) Matches(r *audit.Record) bool {
	for _, c := range q.Conditions() {
		if c.AnyOf == nil {
			continue
		}
		value := c.Of(r)
		if value == "" || !slices.Contains(c.AnyOf, value) {
			return false
		}
	}
	if q.WouldRefuse && len(r.WouldRefuse) == 0 {
		return false
	}
	return q.match(r) && q.Covers(r.Time, r.Time)
}

// Covers reports whether q's span of time meets that from first to last.
func (q *Query) Covers(first, last time.Time) bool {
	return !last.Before(q.Since) && (q.Until.IsZero() || first.Before(q.Until))
}
