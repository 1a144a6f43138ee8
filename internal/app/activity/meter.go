// Package activity counts, for people, how the service and its keys are used.
package activity

import (
	"context"
	"maps"
	"sync"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
	"kacls/internal/core/store"
)

// TrafficPeriod is how far back [Traffic] goes.
const TrafficPeriod = 7 * 24 * time.Hour

// Usage is when each key version last wrapped or unwrapped.
type Usage struct {
	LastUsed map[envelope.VersionID]time.Time `json:"last_used"`
	// Missing is when a wrapped key last asked for a key that the keyring lacks.
	Missing map[envelope.VersionID]Miss `json:"missing,omitempty"`
}

// Miss is one such request, and how many keys its version had at that time.
type Miss struct {
	Time time.Time `json:"time"`
	Keys int       `json:"keys"`
}

func (u *Usage) miss(id envelope.VersionID, m Miss) {
	if u.Missing == nil {
		u.Missing = map[envelope.VersionID]Miss{}
	}
	if m.Time.After(u.Missing[id].Time) {
		u.Missing[id] = m
	}
}

func (u *Usage) note(id envelope.VersionID, at time.Time) {
	if u.LastUsed == nil {
		u.LastUsed = map[envelope.VersionID]time.Time{}
	}
	if at.After(u.LastUsed[id]) {
		u.LastUsed[id] = at
	}
}

func (u *Usage) merge(other Usage) {
	for id, m := range other.Missing {
		u.miss(id, m)
	}
	for id, at := range other.LastUsed {
		u.note(id, at.UTC().Truncate(time.Second))
	}
}

// Traffic counts requests by the hour, in UTC, in which they came.
type Traffic struct {
	Hours map[time.Time]*Counts `json:"hours"`
}

// Counts are the requests of some stretch of time.
type Counts struct {
	Outcomes map[audit.Outcome]uint64 `json:"outcomes"`
	Refusals map[protocol.Code]uint64 `json:"refusals"`
	// WouldRefuse counts by the name of a rule in log mode.
	WouldRefuse map[string]uint64 `json:"would_refuse"`
}

// Add adds other's counts to c.
func (c *Counts) Add(other *Counts) {
	addAll(&c.Outcomes, other.Outcomes)
	addAll(&c.Refusals, other.Refusals)
	addAll(&c.WouldRefuse, other.WouldRefuse)
}

func addAll[K comparable](to *map[K]uint64, from map[K]uint64) {
	for key, n := range from {
		add(to, key, n)
	}
}

func add[K comparable](to *map[K]uint64, key K, n uint64) {
	if *to == nil {
		*to = map[K]uint64{}
	}
	(*to)[key] += n
}

func (t *Traffic) at(hour time.Time) *Counts {
	if t.Hours[hour] == nil {
		if t.Hours == nil {
			t.Hours = map[time.Time]*Counts{}
		}
		t.Hours[hour] = &Counts{}
	}
	return t.Hours[hour]
}

// Note counts a record, if it is of a request.
func (t *Traffic) Note(r *audit.Record) {
	if !r.Operation.IsMethod() && r.Operation != protocol.AuditSuppressed {
		return
	}
	counts := t.at(r.Time.UTC().Truncate(time.Hour))
	add(&counts.Outcomes, r.Outcome, max(r.Count, 1))
	if r.Refusal != "" {
		add(&counts.Refusals, r.Refusal, 1)
	}
	for _, rule := range r.WouldRefuse {
		add(&counts.WouldRefuse, rule, 1)
	}
}

func (t *Traffic) merge(other Traffic) {
	for hour, counts := range other.Hours {
		t.at(hour).Add(counts)
	}
	maps.DeleteFunc(t.Hours, func(hour time.Time, _ *Counts) bool { return time.Since(hour) > TrafficPeriod })
}

// Meter gathers one process's share of some running totals, so that nobody has to
// read the whole audit log for them. They are a convenience, and no evidence: a
// crash loses the last few seconds. It is safe for concurrent use.
type Meter struct {
	storedUsage   store.Typed[Usage]
	storedTraffic store.Typed[Traffic]

	mu      sync.Mutex
	usage   Usage
	traffic Traffic
}

// NewMeter returns a meter that adds to the totals in documents.
func NewMeter(documents store.Documents) *Meter {
	return &Meter{
		storedUsage:   store.Typed[Usage]{Documents: documents, Name: "usage"},
		storedTraffic: store.Typed[Traffic]{Documents: documents, Name: "traffic"},
	}
}

// Note counts a record that was written.
func (m *Meter) Note(r *audit.Record) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.KeyVersion != 0 {
		m.usage.note(r.KeyVersion, r.Time)
	}
	m.traffic.Note(r)
}

// NoteMissing reports whether this is the version's first miss since the last save.
func (m *Meter) NoteMissing(id envelope.VersionID, miss Miss) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, seen := m.usage.Missing[id]
	m.usage.miss(id, miss)
	return !seen
}

// SaveUsage adds the uses since its last success to the store.
func (m *Meter) SaveUsage(ctx context.Context) error {
	return save(ctx, &m.mu, &m.usage, m.storedUsage, (*Usage).merge, func(u Usage) int { return len(u.LastUsed) + len(u.Missing) })
}

// SaveTraffic adds the counts since its last success to the store.
func (m *Meter) SaveTraffic(ctx context.Context) error {
	return save(ctx, &m.mu, &m.traffic, m.storedTraffic, (*Traffic).merge, func(t Traffic) int { return len(t.Hours) })
}

func save[T any](ctx context.Context, mu *sync.Mutex, pending *T, to store.Typed[T], merge func(*T, T), size func(T) int) error {
	var taken T
	mu.Lock()
	taken, *pending = *pending, taken
	mu.Unlock()
	if size(taken) == 0 {
		return nil
	}
	err := to.Update(ctx, func(total *T) error {
		merge(total, taken)
		return nil
	})
	if err != nil {
		mu.Lock()
		defer mu.Unlock()
		merge(pending, taken)
	}
	return err
}

// Usage returns what all processes have saved.
func (m *Meter) Usage(ctx context.Context) (Usage, error) { return m.storedUsage.Get(ctx) }

// Traffic returns what all processes have saved.
func (m *Meter) Traffic(ctx context.Context) (Traffic, error) { return m.storedTraffic.Get(ctx) }
