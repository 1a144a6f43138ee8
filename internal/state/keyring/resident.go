package keyring

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/core/keys"
)

// TryResident makes sure that key's custodian still has that key, opens what it
// seals, and makes ciphertexts that fit in a blob. It returns a new check value.
func (k *Keeper) TryResident(ctx context.Context, key Material) ([]byte, error) {
	uri := key.Resident
	device := k.Devices.Checked(key.ForUse())
	check, err := device.NewCheck(ctx)
	if err != nil {
		return nil, fmt.Errorf("encrypting with %s: %w", uri, err)
	}
	if len(check) > envelope.MaxShare {
		return nil, fmt.Errorf("%s makes ciphertexts of %d bytes, and a wrapped key has room for %d", uri, len(check), envelope.MaxShare)
	}
	// A custodian may allow the one and deny the other.
	err = k.Devices.Checked(keys.Key{Resident: uri, Checks: [][]byte{check}}).Verify(ctx)
	if errors.Is(err, keys.ErrOtherKey) {
		return nil, fmt.Errorf("%s does not decrypt what it encrypted", uri)
	}
	if err != nil {
		return nil, fmt.Errorf("opening with %s: %w", uri, err)
	}
	return check, device.Verify(ctx)
}

// AddChecks gives a check value to each resident key in use that format 1 left
// without. Whatever key is there now is taken for the right one.
func (k *Keeper) AddChecks(ctx context.Context) (err error) {
	for _, v := range k.Ring().Versions {
		for _, key := range v.KeysInUse() {
			if key.Resident != "" && key.Checks == nil {
				err = errors.Join(err, k.addCheck(ctx, v.ID, key))
			}
		}
	}
	return err
}

func (k *Keeper) addCheck(ctx context.Context, id envelope.VersionID, key Material) error {
	check, err := k.TryResident(ctx, key)
	if err != nil {
		return err
	}
	return k.Note(ctx, func(ring *Ring) error {
		v, err := ring.living(id)
		if err != nil {
			return err
		}
		all := v.Keys()
		for i, own := range all {
			if own.entryName() == key.entryName() && own.Checks == nil {
				all[i].Checks = [][]byte{check}
			}
		}
		v.setKeys(all)
		return nil
	})
}

// Relocate has ring reach the resident key of a version at another URI. It moves every
// version that has the old URI and whose check value opens at the new, and returns those.
func (k *Keeper) Relocate(ctx context.Context, ring *Ring, id envelope.VersionID, to custody.URI) (moved []envelope.VersionID, _ error) {
	named, err := ring.living(id)
	switch {
	case err != nil:
		return nil, err
	case named.Resident == "":
		return nil, fmt.Errorf("key version %d is not in an HSM or KMS, so it has no URI", id)
	case named.Resident == to:
		return nil, fmt.Errorf("key version %d has that URI already", id)
	case named.Checks == nil:
		return nil, fmt.Errorf("key version %d has no check value yet, so nothing shows that this is the same key; a service adds one once it reaches the old URI", id)
	}
	from := named.Resident
	for i := range ring.Versions {
		v := &ring.Versions[i]
		if v.Resident != from || v.Checks == nil {
			continue
		}
		there := v.Material
		there.Resident = to
		_, err := k.TryResident(ctx, there)
		if errors.Is(err, keys.ErrOtherKey) && v.ID != id {
			continue
		}
		if err != nil {
			return nil, err
		}
		v.relocate(there, time.Now().UTC())
		moved = append(moved, v.ID)
	}
	return moved, nil
}

// relocate takes the version's own key with its new URI. The time has fractions of a
// second, since it decides between two copies.
func (v *Version) relocate(there Material, now time.Time) {
	v.decide(newDecision(move, now, v.Material))
	v.undo(move, there)
	added := Version{ID: v.ID, Material: there}
	*v = v.merge(added)
	v.BackedUp = time.Time{}
}
