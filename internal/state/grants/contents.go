package grants

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/core/takeout"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

type contents struct {
	Grants []takeout.Grant `json:"grants"`
	// Dropped names the closed grants that made room, so that no older copy opens one again.
	Dropped []takeout.ID `json:"dropped,omitempty"`
}

func idOf(g takeout.Grant) takeout.ID { return g.ID }

// Merge implements [state.Entries].
func (c contents) Merge(other contents) contents {
	merged := contents{Dropped: store.Set(c.Dropped, other.Dropped)}
	for _, g := range store.Union(c.Grants, other.Grants, idOf, mergeGrant) {
		if _, dropped := slices.BinarySearch(merged.Dropped, g.ID); !dropped {
			merged.Grants = append(merged.Grants, mergeGrant(g, g))
		}
	}
	slices.SortStableFunc(merged.Grants, func(a, b takeout.Grant) int {
		return cmp.Or(b.Requested.Compare(a.Requested), cmp.Compare(b.Number, a.Number))
	})
	return merged
}

func (c *contents) find(id takeout.ID) *takeout.Grant {
	i := slices.IndexFunc(c.Grants, func(g takeout.Grant) bool { return g.ID == id })
	if i < 0 {
		return nil
	}
	return &c.Grants[i]
}

// mergeGrant keeps the earlier of two approvals, which runs out first, and any end.
func mergeGrant(g, other takeout.Grant) takeout.Grant {
	if comesFirst(other.Approver, other.Approved, g.Approver, g.Approved) {
		g.Approver = other.Approver
		g.Approved = other.Approved
	}
	if comesFirst(other.EndedBy, other.Ended, g.EndedBy, g.Ended) {
		g.EndedBy = other.EndedBy
		g.Ended = other.Ended
	}
	g.ApproverAliases = store.Set(g.ApproverAliases, other.ApproverAliases)
	g.Number = max(g.Number, other.Number)

	spent := map[string]uint64{}
	maps.Copy(spent, g.Spent)
	for process, count := range other.Spent {
		spent[process] = max(spent[process], count)
	}
	g.Spent = spent
	g.Used = 0
	for _, count := range spent {
		g.Used += count
	}
	return g
}

// comesFirst orders two people's acts. One that has no author has not happened.
func comesFirst(by address.Email, at time.Time, otherBy address.Email, otherAt time.Time) bool {
	if by == "" {
		return false
	}
	if otherBy == "" {
		return true
	}
	return cmp.Or(at.Compare(otherAt), cmp.Compare(by, otherBy)) < 0
}

func readFormat1(c *contents) error {
	for i, g := range c.Grants {
		c.Grants[i].Spent = map[string]uint64{"": g.Used}
		c.Grants[i].Number = len(c.Grants) - i
	}
	return nil
}

// compare leaves out the keys that were spent, each of which has its request's record.
func compare(before, after *contents) (d state.Difference) {
	for _, g := range after.Grants {
		subject := string(g.ID)
		old := before.find(g.ID)
		if old == nil {
			old = &takeout.Grant{}
			d.Add(state.GrantRequested, subject, "grant %s requested by %s", g.ID, g.Requester)
		}
		if old.Approver == "" && g.Approver != "" {
			d.AddWidening(state.GrantApproved, subject, "grant %s of %s approved by %s", g.ID, g.Requester, g.Approver)
		}
		if old.EndedBy == "" && g.EndedBy != "" {
			d.Add(state.GrantEnded, subject, "grant %s of %s ended by %s", g.ID, g.Requester, g.EndedBy)
		}
	}
	return d
}

func describe(g *takeout.Grant) string {
	resources := cmp.Or(strings.Join(g.Resources, " "), "any resource")
	return fmt.Sprintf("for %s: %d of %d keys used, for %v, of %s", g.Requester, g.Used, g.MaxKeys, g.Duration(), resources)
}
