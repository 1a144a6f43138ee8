// Package activity counts, for people, how the service and its keys are used.
package activity

import (
	"context"
	"sync"

	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/state/store"
)

// Meter gathers one process's share of some running totals, so that nobody has to
// read the whole audit log for them. They are a convenience, and no evidence: a
// crash loses the last few seconds. It is safe for concurrent use.
type Meter struct {
	storedUsage   store.Cache[Usage]
	storedTraffic store.Cache[Traffic]

	mu      sync.Mutex
	usage   Usage
	traffic Traffic
}

// NewMeter returns a meter that adds to the totals in documents.
func NewMeter(documents store.Documents) *Meter {
	return &Meter{
		storedUsage:   store.Cache[Usage]{Documents: documents, Name: "usage"},
		storedTraffic: store.Cache[Traffic]{Documents: documents, Name: "traffic"},
	}
}

// Note counts a record that was written.
func (m *Meter) Note(r *audit.Record) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.KeyVersion != 0 {
		m.usage.noteUse(r.KeyVersion, r.Time)
	}
	m.traffic.Note(r)
}

// NoteMissing reports whether this is the version's first miss since the last save.
func (m *Meter) NoteMissing(id envelope.VersionID, miss Miss) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, seen := m.usage.Missing[id]
	m.usage.noteMiss(id, miss)
	return !seen
}

// SaveUsage adds the uses since its last success to the store.
func (m *Meter) SaveUsage(ctx context.Context) error {
	return save(ctx, &m.mu, &m.usage, m.storedUsage, (*Usage).merge, (*Usage).isEmpty)
}

// SaveTraffic adds the counts since its last success to the store.
func (m *Meter) SaveTraffic(ctx context.Context) error {
	return save(ctx, &m.mu, &m.traffic, m.storedTraffic, (*Traffic).merge, (*Traffic).isEmpty)
}

// save adds pending to a stored total. It holds mu only for moments, since requests wait
// for it, and puts back what it could not store.
func save[T any](
	ctx context.Context, mu *sync.Mutex, pending *T, to store.Cache[T], merge func(*T, T), isEmpty func(*T) bool,
) error {
	var empty T
	mu.Lock()
	taken := *pending
	*pending = empty
	mu.Unlock()
	if isEmpty(&taken) {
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
