package keyring

import (
	"context"
	"errors"
	"fmt"

	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/core/keys"
)

// snapshot returns what requests need of r. usable says which keys they may use.
func (r *Ring) snapshot(usable func(Version, Material) bool) *keys.Snapshot {
	s := &keys.Snapshot{
		Keyring:  r.ID,
		Versions: map[envelope.VersionID]keys.Version{},
		Primary:  r.Primary().ID,
		Newest:   r.Newest(),
	}
	for _, v := range r.Versions {
		var version keys.Version
		for _, key := range v.Keys() {
			if usable(v, key) {
				version.InUse = append(version.InUse, key.ForUse())
			} else {
				version.Disabled++
			}
		}
		s.Versions[v.ID] = version
	}
	for _, key := range r.SigningKeys {
		if key.PKCS8.Len() > 0 {
			s.SigningKeys = append(s.SigningKeys, keys.SigningKey{ID: key.ID, Private: key.Private(), Expires: key.Expires})
		}
	}
	return s
}

// Recovery is a ring out of a backup, as [envelope.Keys] that only unwrap.
type Recovery struct {
	snapshot *keys.Snapshot
	devices  *keys.Devices
}

// Offline returns the keys of ring. It calls open for a resident version alone.
func Offline(ring *Ring, open custody.Opener) Recovery {
	// A disabled key opens too: whoever has come this far holds it.
	s := ring.snapshot(func(Version, Material) bool { return true })
	// Without the keyring's id, a blob that no key opens is simply invalid.
	s.Keyring = ""
	return Recovery{s, keys.NewDevices(open)}
}

// Primary implements [envelope.Keys].
func (Recovery) Primary(context.Context) (envelope.Key, error) {
	return envelope.Key{}, errors.New("a backup wraps nothing")
}

// Version implements [envelope.Keys].
func (r Recovery) Version(_ context.Context, id envelope.VersionID) (envelope.Key, error) {
	if _, ok := r.snapshot.Versions[id]; !ok {
		return envelope.Key{}, envelope.ErrInvalid
	}
	return r.devices.Usable(r.snapshot, id)
}

// Redirect has to tried first for the resident keys whose check value opens there, or
// that have none.
func (r Recovery) Redirect(ctx context.Context, to custody.URI) error {
	failure := fmt.Errorf("the backup has no key version in an HSM or KMS that matches %s", to)
	found := false
	for id, version := range r.snapshot.Versions {
		var moved []keys.Key
		for _, key := range version.InUse {
			if key.Resident == "" {
				continue
			}
			key.Resident = to
			if err := r.devices.Checked(key).Verify(ctx); err != nil {
				failure = err
				continue
			}
			moved = append(moved, key)
			found = true
		}
		r.snapshot.Versions[id] = keys.Version{InUse: append(moved, version.InUse...)}
	}
	if found {
		return nil
	}
	return failure
}

// Close ends the connections to resident keys.
func (r Recovery) Close() error { return r.devices.Close() }
