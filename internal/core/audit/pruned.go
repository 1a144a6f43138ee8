package audit

import "time"

// MinRetention is the shortest time for which records may be kept.
const MinRetention = 24 * time.Hour

// Pruned is the signed statement that lets verification tell retention from
// tampering. Each one restates all that is still needed of those before it.
type Pruned struct {
	// Before is the time before which whole chains may be gone.
	Before time.Time `json:"before"`
	// Cuts holds, for each chain that has lost its start, the last record lost.
	Cuts []Head `json:"cuts,omitempty"`
}
