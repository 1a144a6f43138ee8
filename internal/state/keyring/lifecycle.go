package keyring

import (
	"fmt"
	"math"
	"time"

	"kacls/internal/base/secret"
	"kacls/internal/core/envelope"
	"kacls/internal/state/store"
)

// DestroyAfter is how long a key must have been disabled before it can be
// destroyed: time for someone to find a file that no longer opens.
const DestroyAfter = 30 * 24 * time.Hour

// Rotate adds a primary version, with an id above taken too. If key is not a resident
// one, it gets a random key. The former primary goes on unwrapping. So does a staged
// version, which is passed over: whoever stole the keyring has it.
func (r *Ring) Rotate(now time.Time, key Material, taken envelope.VersionID) (Version, error) {
	v, err := r.add(now, key, taken)
	if err != nil {
		return Version{}, err
	}
	return r.Promote(v.ID, now), nil
}

// Stage adds a version for [Ring.Promote]. Made a period ahead, its key is in every
// snapshot that is taken meanwhile.
func (r *Ring) Stage(now time.Time, taken envelope.VersionID) (Version, error) {
	return r.add(now, Material{Staged: true}, taken)
}

func (r *Ring) add(now time.Time, key Material, taken envelope.VersionID) (Version, error) {
	newest := max(r.Newest(), taken)
	if newest == math.MaxUint32 {
		return Version{}, fmt.Errorf("no version id comes after %d", newest)
	}
	key.Made = now
	if key.Resident == "" {
		key.Key = secret.Random(secret.KeySize)
	}
	r.Versions = append(r.Versions, Version{ID: newest + 1, Created: now, Changed: now, Material: key})
	r.deriveStates()
	return r.Versions[len(r.Versions)-1], nil
}

// Promote makes a version that is higher than the primary wrap.
func (r *Ring) Promote(id envelope.VersionID, now time.Time) Version {
	for i := range r.Versions {
		v := &r.Versions[i]
		if v.ID == id {
			v.Promoted = now
		}
		if v.ID == id || v.State == Primary {
			v.Changed = now
		}
	}
	r.deriveStates()
	return r.Primary()
}

func (r *Ring) living(id envelope.VersionID) (*Version, error) {
	i, ok := r.index(id)
	if !ok {
		return nil, fmt.Errorf("there is no key version %d; see `kacls keys list`", id)
	}
	if r.Versions[i].State == Destroyed {
		return nil, fmt.Errorf("key version %d is destroyed; only `kacls keys restore` of an older backup brings it back", id)
	}
	return &r.Versions[i], nil
}

// Disable stops a version from unwrapping, until it is enabled again.
func (r *Ring) Disable(id envelope.VersionID, now time.Time) error {
	v, err := r.living(id)
	if err != nil {
		return err
	}
	if v.State == Primary {
		return fmt.Errorf("key version %d is the primary and cannot be disabled; run `kacls keys rotate` first", id)
	}
	if v.State == Staged {
		return fmt.Errorf("key version %d is the next primary and cannot be disabled; run `kacls keys rotate` first", id)
	}
	for _, key := range v.Keys() {
		since, already := v.decided(disable, key)
		// Disabling twice does not restart the wait before a key can be destroyed.
		if !already {
			since = now
		}
		v.decide(newDecision(disable, since, key))
	}
	r.deriveStates()
	return nil
}

// Enable puts every key of a version in use.
func (r *Ring) Enable(id envelope.VersionID, now time.Time) error {
	v, err := r.living(id)
	if err != nil {
		return err
	}
	if v.State == Disabled {
		v.Changed = now
	}
	v.undo(disable, v.Keys()...)
	r.deriveStates()
	return nil
}

// MayDestroy says why a version cannot be destroyed now, if it cannot.
func (r *Ring) MayDestroy(id envelope.VersionID, now time.Time) error {
	v, err := r.living(id)
	if err != nil {
		return err
	}
	if v.State != Disabled {
		return fmt.Errorf("key version %d is in use (%s); it must be disabled for 30 days before it can be destroyed", id, v.State)
	}
	var from time.Time
	for _, key := range v.Keys() {
		since, waiting := v.decided(disable, key)
		if !waiting {
			return fmt.Errorf("key version %d has gained a key since it was disabled; run `kacls keys disable %d` to begin that key's 30 days", id, id)
		}
		from = store.Later(from, since.Add(DestroyAfter))
	}
	if now.Before(from) {
		return fmt.Errorf("key version %d must be disabled for 30 days first; it can be destroyed from %s", id, from.Format(time.RFC3339))
	}
	return nil
}

// Destroy forgets a version's keys. Its id is never used again.
func (r *Ring) Destroy(id envelope.VersionID, now time.Time) error {
	if err := r.MayDestroy(id, now); err != nil {
		return err
	}
	v, err := r.living(id)
	if err != nil {
		return err
	}
	// One decision each, so that a restore of one key leaves its twins destroyed.
	for _, key := range v.Keys() {
		v.decide(newDecision(destroy, now, key))
	}
	v.setKeys(nil)
	v.Changed = now
	r.deriveStates()
	return nil
}

// MarkBackedUp notes that a backup holds every version that has a key.
func (r *Ring) MarkBackedUp(now time.Time) {
	for i := range r.Versions {
		if r.Versions[i].State != Destroyed {
			r.Versions[i].BackedUp = now
		}
	}
}
