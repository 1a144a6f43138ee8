package audit

// ChangeKind says what sort of thing has changed, such as "key.enabled".
type ChangeKind string

// Change is one thing that differs between two states of the service.
type Change struct {
	Kind ChangeKind `json:"kind"`
	// Subject names what has changed: a key version, an address, a setting.
	Subject string `json:"subject"`
	// Text is for people, and its wording may change between releases.
	Text string `json:"text"`
	// Widens is set if someone may now get a key who could not, or fewer may hear of it.
	Widens bool `json:"widens,omitzero"`
}
