package evidence

import (
	"fmt"
	"strings"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// maxFindings keeps a wrecked log from filling memory with its faults.
const maxFindings = 1000

// Finding is something that verification noticed.
type Finding struct {
	auditlog.Place
	Chain   audit.ChainID `json:"chain,omitzero"`
	Seq     uint64        `json:"seq,omitzero"`
	Message string        `json:"message"`
}

func (f Finding) String() string {
	var where []string
	if f.File != "" {
		where = append(where, f.Place.String())
	}
	if f.Chain != "" {
		where = append(where, fmt.Sprintf("chain %s, record %d", f.Chain, f.Seq))
	}
	return strings.Join(append(where, f.Message), ": ")
}

// Coverage is what a verification has looked at.
type Coverage struct {
	// Records counts those that a signature follows, and Period holds their times.
	Records uint64 `json:"records"`
	Period  Period `json:"period,omitzero"`
	// PrunedBefore is the time before which retention may have removed records.
	PrunedBefore time.Time `json:"pruned_before,omitzero"`
	// Keys are those that have signed, as [auditlog.Keys.String] writes them.
	Keys []string `json:"keys"`
	// Checkpoints is how many the log was held to, and Checkpointed when they were taken.
	Checkpoints  int    `json:"checkpoints"`
	Checkpointed Period `json:"checkpointed,omitzero"`
}

// Period is the first and the last of some times.
type Period struct {
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
}

func (p *Period) add(times ...time.Time) {
	for _, t := range times {
		if p.First.IsZero() || t.Before(p.First) {
			p.First = t.UTC()
		}
		if t.After(p.Last) {
			p.Last = t.UTC()
		}
	}
}

// Report is the result of [Verify]. The log is whole if Faults is empty.
type Report struct {
	Coverage
	// Heads holds the last record of each chain that a good signature covers.
	Heads  []audit.Head `json:"heads"`
	Faults []Finding    `json:"faults"`
	// Notes are the traces of crashes, which are no tampering.
	Notes []Finding `json:"notes"`
}

func addFinding(list []Finding, f Finding) []Finding {
	if len(list) == maxFindings {
		return list
	}
	return append(list, f)
}

func span(first, last uint64) string {
	if first == last {
		return fmt.Sprintf("record %d", first)
	}
	return fmt.Sprintf("records %d to %d", first, last)
}
