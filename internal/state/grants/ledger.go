// Package grants keeps the takeout grants, and changes them.
package grants

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/base/mistake"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/takeout"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

// Document is the ledger's name in the store.
const Document store.Name = "takeout"

// The ledger is rewritten for every key, so it stays short. The audit log has
// the whole history.
const (
	maxOpenEach = 10
	maxClosed   = 50
)

// Ledger is the stored grants. Each change is decided under the store's lock,
// so counts hold across replicas and restarts.
type Ledger struct {
	*state.Document[contents]
	isAdmin func(address.Email) bool
	process string
}

// NewLedger reads nothing yet.
func NewLedger(gate *state.Gate, isAdmin func(address.Email) bool) Ledger {
	document := state.NewSealed(gate, state.SealedRules[contents]{
		Rules:   state.Rules[contents]{Name: Document, Compare: compare},
		Upgrade: readFormat1,
	})
	return Ledger{Document: document, isAdmin: isAdmin, process: rand.Text()[:12]}
}

// All returns the open grants and the latest closed ones, the newest first.
func (l Ledger) All(ctx context.Context) ([]takeout.Grant, error) {
	if _, err := l.Load(ctx); err != nil {
		return nil, err
	}
	return slices.Clone(l.Value().Grants), nil
}

// Ask adds a request for another admin to approve.
func (l Ledger) Ask(ctx context.Context, by state.Author, r takeout.Request, now time.Time) (takeout.ID, error) {
	id := takeout.ID(strings.ToLower(rand.Text()[:12]))
	return id, l.act(ctx, by, protocol.TakeoutRequest, "", func(c *contents) (*takeout.Grant, error) {
		if err := checkRequest(r); err != nil {
			return nil, err
		}
		open := 0
		number := 0
		for _, g := range c.Grants {
			number = max(number, g.Number)
			if g.Open(now) && g.Requester == by.Email {
				open++
			}
		}
		if open >= maxOpenEach {
			return nil, mistake.New("you have %d open grants; end one first", open)
		}
		c.dropOldest(now)
		asked := takeout.Grant{ID: id, Request: r, Requester: by.Email, Requested: now, Number: number + 1}
		c.Grants = slices.Insert(c.Grants, 0, asked)
		return &c.Grants[0], nil
	})
}

func (c *contents) dropOldest(now time.Time) {
	closed := 0
	for _, g := range c.Grants {
		if g.Open(now) {
			continue
		}
		closed++
		if closed > maxClosed {
			c.Dropped = append(c.Dropped, g.ID)
		}
	}
}

// Approve starts another admin's request.
func (l Ledger) Approve(ctx context.Context, by state.Author, id takeout.ID, now time.Time) error {
	return l.actOn(ctx, by, protocol.TakeoutApprove, id, func(g *takeout.Grant) error {
		if g.Requester == by.Email {
			return mistake.New("nobody approves their own request; ask another admin")
		}
		if g.State(now) != takeout.Pending {
			return mistake.New("the grant is %s, not pending", g.State(now))
		}
		g.Approver = by.Email
		g.ApproverAliases = by.Aliases
		g.Approved = now
		return nil
	})
}

// End withdraws, declines or stops a grant. Any admin may: it only takes away.
func (l Ledger) End(ctx context.Context, by state.Author, id takeout.ID, now time.Time) error {
	return l.actOn(ctx, by, protocol.TakeoutEnd, id, func(g *takeout.Grant) error {
		if !g.Open(now) {
			return mistake.New("the grant is %s already", g.State(now))
		}
		g.EndedBy = by.Email
		g.Ended = now
		return nil
	})
}

// EndAll ends every open grant, as a part of another operation.
func (l Ledger) EndAll(ctx context.Context, by state.Author, op protocol.Operation, now time.Time) (state.Difference, error) {
	difference, err := l.Change(ctx, state.Proposal[contents]{
		Act: state.Act{By: by, Record: audit.Record{Operation: op}},
		Edit: func(c *contents, _ *audit.Record) error {
			result := state.ErrNoChange
			for i := range c.Grants {
				g := &c.Grants[i]
				if g.Open(now) {
					g.EndedBy = address.Email(op)
					g.Ended = now
					result = nil
				}
			}
			return result
		},
	})
	if errors.Is(err, state.ErrNoChange) {
		return nil, nil
	}
	return difference, err
}

func (l Ledger) actOn(ctx context.Context, by state.Author, op protocol.Operation, id takeout.ID, edit func(*takeout.Grant) error) error {
	return l.act(ctx, by, op, id, func(c *contents) (*takeout.Grant, error) {
		g := c.find(id)
		if g == nil {
			return nil, mistake.New("there is no such grant")
		}
		return g, edit(g)
	})
}

// act takes an edit that returns the grant that it has changed.
func (l Ledger) act(ctx context.Context, by state.Author, op protocol.Operation, id takeout.ID, edit func(*contents) (*takeout.Grant, error)) error {
	const longestID = 64
	named := string(id[:min(len(id), longestID)])
	_, err := l.Change(ctx, state.Proposal[contents]{
		Act: state.Act{By: by, Record: audit.Record{Operation: op, User: by.Email, Grant: named}, Subjects: []string{named}},
		Edit: func(c *contents, record *audit.Record) error {
			if !l.isAdmin(by.Email) {
				return mistake.New("only an admin may do this")
			}
			g, err := edit(c)
			if err != nil {
				return err
			}
			record.Grant = string(g.ID)
			record.Reason = g.Reason
			record.Detail = describe(g)
			return nil
		},
	})
	return err
}

// Spend counts one key against a grant that covers u, durably, and returns which.
func (l Ledger) Spend(ctx context.Context, u takeout.Use, now time.Time) (id takeout.ID, err error) {
	err = l.Note(ctx, func(c *contents) error {
		g, err := takeout.Choose(c.Grants, u, now)
		if err != nil {
			return err
		}
		g.Spent[l.process]++
		id = g.ID
		return nil
	})
	return id, err
}
