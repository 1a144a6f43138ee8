package activity

import (
	"maps"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
)

// TrafficPeriod is how far back [Traffic] goes.
const TrafficPeriod = 7 * 24 * time.Hour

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
	if t.Hours == nil {
		t.Hours = map[time.Time]*Counts{}
	}
	if t.Hours[hour] == nil {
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

func (t *Traffic) isEmpty() bool { return len(t.Hours) == 0 }
