package activity

import (
	"fmt"
	"time"

	"kacls/internal/base/terminal"
)

// Documents is how many different documents the log has shown a key version to protect.
type Documents struct {
	Count uint64 `json:"documents"`
	// Estimated is set from [sketchSize] on. The count is then within 5%, 49 times in 50.
	Estimated bool `json:"documents_estimated,omitzero"`
	// Unread is how many of the log's records are not counted yet.
	Unread uint64 `json:"records_unread,omitzero"`
	// PrunedBefore is set if retention removed records before they were counted.
	PrunedBefore time.Time `json:"pruned_before,omitzero"`
	// Failure is why some records could not be read.
	Failure string `json:"count_failure,omitzero"`
}

// Notes returns a sentence for each reason why the count may be too low.
func (d Documents) Notes() (notes []string) {
	const partial = "The count of documents is partial: "
	if d.Unread > 0 {
		notes = append(notes, fmt.Sprintf(partial+"%d of the audit log's records have not been counted yet. "+
			"A running service catches up on signed records, "+
			"and `kacls audit summary --by key-version` reads them now.", d.Unread))
	}
	if !d.PrunedBefore.IsZero() {
		notes = append(notes, partial+"retention removed records from before "+
			terminal.Time(d.PrunedBefore)+" that had not been counted.")
	}
	if d.Failure != "" {
		notes = append(notes, partial+terminal.Text(d.Failure))
	}
	return notes
}

// HowMany returns the count with its reservations.
func (d Documents) HowMany() string {
	text := fmt.Sprint(d.Count)
	if d.Estimated {
		text = "about " + text
	}
	if d.Notes() != nil {
		text += " or more"
	}
	return text
}
