// Package issuerkeys lets the last good keys of each issuer outlive the process, so that a
// restart during an issuer's outage stops nobody.
package issuerkeys

import (
	"context"
	"slices"
	"time"

	"kacls/internal/core/token"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

const (
	// Document is their name in the store.
	Document store.Name = "issuer-keys"

	// clockSlack is how far ahead another replica's clock may be.
	clockSlack = time.Minute
	// saveEvery keeps tokens that cause fetches from causing as many writes.
	saveEvery = time.Minute
)

// fetches is the last key set that any replica got from each source.
type fetches struct {
	Sets []token.Fetched `json:"sets"`
}

// Merge implements [state.Entries]: the later fetch wins.
func (f fetches) Merge(other fetches) fetches {
	// A time in the future would outweigh every true one, and outlast the limit.
	latest := time.Now().Add(clockSlack)
	believed := slices.DeleteFunc(slices.Concat(f.Sets, other.Sets), func(s token.Fetched) bool { return s.Time.After(latest) })
	sets := store.Union(believed, nil, func(s token.Fetched) string { return s.Source }, later)
	if len(sets) == 0 {
		return fetches{}
	}
	// Sources that are no longer configured drop out once they are of no use.
	newest := slices.MaxFunc(sets, func(a, b token.Fetched) int { return a.Time.Compare(b.Time) }).Time
	return fetches{slices.DeleteFunc(sets, func(s token.Fetched) bool { return newest.Sub(s.Time) > token.MaxKeyAge })}
}

// later keeps of two fetches at one time only the keys that both have.
func later(a, b token.Fetched) token.Fetched {
	if b.Time.After(a.Time) {
		return b
	}
	if a.Time.Equal(b.Time) {
		a.Keys = slices.DeleteFunc(slices.Clone(a.Keys), func(key string) bool { return !slices.Contains(b.Keys, key) })
	}
	return a
}

// Memory is the stored keys.
type Memory struct{ document *state.Document[fetches] }

// New reads nothing yet.
func New(gate *state.Gate) Memory {
	return Memory{state.NewSealed(gate, state.SealedRules[fetches]{
		Rules: state.Rules[fetches]{Name: Document, Harmless: true},
		// If it is lost, the issuers have it all.
		IfLost: state.BeginAnew,
	})}
}

// Sync gives v the stored keys that are later than its own, and stores those of its own
// that are later.
func (m Memory) Sync(ctx context.Context, v *token.Verifier) error {
	err := m.document.Sync(ctx)
	stored := map[string]token.Fetched{}
	if known := m.document.Value(); known != nil {
		for _, set := range known.Sets {
			stored[set.Source] = set
			v.Recall(set)
		}
	}
	if err != nil {
		return err
	}
	news := slices.DeleteFunc(v.Fetched(), func(own token.Fetched) bool { return !supersedes(own, stored[own.Source]) })
	if len(news) == 0 {
		return nil
	}
	return m.document.Note(ctx, func(f *fetches) error {
		f.Sets = news
		return nil
	})
}

// supersedes reports whether f is worth storing in place of old.
func supersedes(f, old token.Fetched) bool {
	if time.Since(f.Time) >= token.MaxKeyAge {
		return false
	}
	lead := f.Time.Sub(old.Time)
	if lead >= saveEvery {
		return true
	}
	return lead > 0 && !slices.Equal(f.Keys, old.Keys)
}
