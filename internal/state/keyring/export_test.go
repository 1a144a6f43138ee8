package keyring

import (
	"errors"
	"time"

	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/state"
)

// Relocate is [Keeper.Relocate] for a key that needs no device.
func Relocate(ring *Ring, id envelope.VersionID, to custody.URI, now time.Time) error {
	v, err := ring.living(id)
	if err != nil {
		return err
	}
	if v.Resident == "" || v.Resident == to {
		return errors.New("there is nothing to move")
	}
	there := v.Material
	there.Resident = to
	v.relocate(there, now)
	ring.deriveStates()
	return nil
}

// DigestOf is how the gate tells copies apart.
func DigestOf(ring *Ring) (state.Digest, error) { return codec{}.Digest(*ring) }
