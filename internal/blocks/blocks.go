// Package blocks cuts off single users and resources, whatever their tokens say.
package blocks

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"kacls/internal/address"
	"kacls/internal/envelope"
	"kacls/internal/store"
)

// Document is the list's name in the store.
const Document store.Name = "blocks"

// Target is a user or a resource. Exactly one field is set.
type Target struct {
	User     address.Email `json:"user,omitzero"`
	Resource string        `json:"resource,omitzero"`
}

// ParseTarget reads what an operator typed. It refuses what could never match,
// since such a block would only give false comfort.
func ParseTarget(user, resource string) (Target, error) {
	user, resource = strings.TrimSpace(user), strings.TrimSpace(resource)
	switch {
	case (user == "") == (resource == ""):
		return Target{}, errors.New("name either a user or a resource")
	case len(resource) > envelope.MaxResourceName, strings.HasPrefix(resource, "https://"):
		return Target{}, errors.New("name the resource as the audit log does, like //googleapis.com/drive/files/ID")
	case resource != "":
		return Target{Resource: strings.ToValidUTF8(resource, "\ufffd")}, nil
	}
	email, err := address.ParseEmail(user)
	if err != nil || strings.ContainsAny(user, "*<>,;") {
		return Target{}, fmt.Errorf("%q is not one person's address; write it like user@example.com", user)
	}
	return Target{User: email}, nil
}

// ParseTargets reads several, and refuses to read none.
func ParseTargets(users, resources []string) ([]Target, error) {
	var targets []Target
	var errs []error
	for _, user := range users {
		target, err := ParseTarget(user, "")
		targets, errs = append(targets, target), append(errs, err)
	}
	for _, resource := range resources {
		target, err := ParseTarget("", resource)
		targets, errs = append(targets, target), append(errs, err)
	}
	if targets == nil {
		return nil, errors.New("give --user or --resource")
	}
	return targets, errors.Join(errs...)
}

func (t Target) String() string {
	if t.User != "" {
		return fmt.Sprintf("the user %q", t.User)
	}
	return fmt.Sprintf("the resource %q", t.Resource)
}

// Block is one entry of the list.
type Block struct {
	Target
	Reason  string    `json:"reason"`
	Created time.Time `json:"created"`
	// By is the admin, or the system account, that added it.
	By string `json:"by"`
}

type contents struct {
	Blocks []Block `json:"blocks"`
}

// List follows the stored blocks. It is safe for concurrent use.
type List struct {
	document store.Typed[contents]
	blocked  atomic.Pointer[map[Target]bool]

	mu     sync.Mutex
	stored []byte
}

// New returns a list that must be refreshed before [List.Has] is called.
func New(documents store.Documents) *List {
	return &List{document: store.Typed[contents]{Documents: documents, Name: Document}}
}

// Has reports whether t was blocked at the last refresh.
func (l *List) Has(t Target) bool { return (*l.blocked.Load())[t] }

// Refresh takes up the stored list. After an error, the last one stays in force.
func (l *List) Refresh(ctx context.Context) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	stored, err := l.document.Documents.Get(ctx, Document)
	// A list that vanishes was lost, not lifted.
	if err != nil && (l.stored != nil || !errors.Is(err, store.ErrNotFound)) {
		return err
	}
	if l.blocked.Load() != nil && bytes.Equal(stored, l.stored) {
		return nil
	}
	list, err := l.document.Decode(stored)
	if err != nil {
		return err
	}
	blocked := make(map[Target]bool, len(list.Blocks))
	for _, b := range list.Blocks {
		blocked[b.Target] = true
	}
	l.blocked.Store(&blocked)
	l.stored = stored
	return nil
}

// All returns the stored blocks, the oldest first.
func (l *List) All(ctx context.Context) ([]Block, error) {
	list, err := l.document.Get(ctx)
	return list.Blocks, err
}

// Add stores b, in place of any block of the same target, if commit succeeds.
func (l *List) Add(ctx context.Context, b Block, commit func() error) error {
	return l.document.Update(ctx, func(list *contents) error {
		list.remove(b.Target)
		list.Blocks = append(list.Blocks, b)
		return commit()
	})
}

// Remove lifts the block of t, if commit succeeds.
func (l *List) Remove(ctx context.Context, t Target, commit func() error) error {
	return l.document.Update(ctx, func(list *contents) error {
		if !list.remove(t) {
			return fmt.Errorf("%v is not blocked", t)
		}
		return commit()
	})
}

func (c *contents) remove(t Target) bool {
	before := len(c.Blocks)
	c.Blocks = slices.DeleteFunc(c.Blocks, func(b Block) bool { return b.Target == t })
	return len(c.Blocks) < before
}
