package token

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"time"
)

// Fetched is the keys that one source published at one time, in a form that can be stored.
type Fetched struct {
	Source string    `json:"source"`
	Time   time.Time `json:"time"`
	// Keys is empty after a withdrawal, which must outweigh older copies too.
	Keys []string `json:"keys"`
}

// id covers the authorities too: keys are no better than the trust that they came under.
func (s Source) id() string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte(s.Discover+"\x00"+s.URL+"\x00"+s.Roots)))
}

// Fetched returns the last keys of each source on the network.
func (v *Verifier) Fetched() (all []Fetched) {
	for source, set := range v.keySets {
		if source.File != "" {
			continue
		}
		state := set.state.Load()
		f := Fetched{Source: source.id(), Time: state.fetched.UTC()}
		for _, key := range state.Keys {
			f.Keys = append(f.Keys, key.fingerprint.Value())
		}
		slices.Sort(f.Keys)
		f.Keys = slices.Compact(f.Keys)
		all = append(all, f)
	}
	return all
}

// Recall takes up another process's fetch if it is later than ours, unless the issuer
// itself answers.
func (v *Verifier) Recall(f Fetched) {
	for source, set := range v.keySets {
		if source.File == "" && source.id() == f.Source {
			set.recall(f)
		}
	}
}

func (s *keySet) recall(f Fetched) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := *s.state.Load()
	now := time.Now()
	answers := !next.tried.IsZero() && next.outage() == nil
	if answers || !f.Time.After(next.fetched) || f.Time.After(now) {
		return
	}
	// By way of now, so that its age goes by the clock that cannot be set back.
	next.fetched = now.Add(f.Time.Sub(now))
	next.Keys = nil
	for _, text := range f.Keys {
		key, err := parseKey([]byte(text))
		if err == nil {
			next.Keys = append(next.Keys, key)
		}
	}
	s.state.Store(&next)
}
