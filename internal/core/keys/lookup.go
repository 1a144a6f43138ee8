package keys

import (
	"context"
	"errors"
	"fmt"

	"kacls/internal/core/envelope"
	"kacls/internal/core/snapshot"
)

var (
	// ErrDisabled means that a blob's key is disabled.
	ErrDisabled = errors.New("disabled")
	// ErrDestroyed means that a blob's key version is destroyed.
	ErrDestroyed = errors.New("destroyed")
)

// MaxLost is how many versions a keyring that went back is taken to lack at most. A
// blob that names one beyond those is damaged.
const MaxLost = 1000

// Lookup implements [envelope.Keys]. It is safe for concurrent use.
type Lookup struct {
	*snapshot.Tracker
	Snapshot func() *Snapshot
	Devices  *Devices
}

// Primary implements [envelope.Keys]. A wrap under a doubtful key loses a file for
// good, and a refusal loses a minute.
func (l *Lookup) Primary(ctx context.Context) (envelope.Key, error) {
	if err := l.Fresh(ctx); err != nil {
		return envelope.Key{}, err
	}
	now := l.Snapshot()
	if now.Primary == 0 {
		return envelope.Key{}, fmt.Errorf("%w: no version is the primary; run `kacls keys rotate`", snapshot.ErrBehind)
	}
	return l.Devices.Usable(now, now.Primary)
}

// Version implements [envelope.Keys].
func (l *Lookup) Version(ctx context.Context, id envelope.VersionID) (envelope.Key, error) {
	if err := l.Trusted(ctx); err != nil {
		return envelope.Key{}, err
	}
	if _, known := l.Snapshot().Versions[id]; !known {
		// Another process may have wrapped under a version that is new to this one.
		if err := l.RefreshForRequest(ctx); err != nil {
			return envelope.Key{}, fmt.Errorf("looking for key version %d: %w", id, err)
		}
	}
	now := l.Snapshot()
	if _, known := now.Versions[id]; known {
		return l.Devices.Usable(now, id)
	}
	if id == 0 || uint64(id) > uint64(now.Newest)+MaxLost {
		return envelope.Key{}, envelope.ErrInvalid
	}
	return envelope.Key{}, envelope.UnknownKeyError{Version: id}
}

// Usable returns the keys in use of a version that s has.
func (d *Devices) Usable(s *Snapshot, id envelope.VersionID) (envelope.Key, error) {
	version := s.Versions[id]
	var disabled error
	if version.Disabled > 0 {
		disabled = fmt.Errorf("key version %d is %w", id, ErrDisabled)
	}
	if len(version.InUse) == 0 && disabled != nil {
		return envelope.Key{}, disabled
	}
	if len(version.InUse) == 0 {
		return envelope.Key{}, fmt.Errorf("key version %d is %w", id, ErrDestroyed)
	}
	key := d.envelopeKey(id, version.InUse[0])
	key.Keyring = s.Keyring
	key.Otherwise = disabled
	for _, twin := range version.InUse[1:] {
		key.Twins = append(key.Twins, d.envelopeKey(id, twin))
	}
	return key, nil
}

func (d *Devices) envelopeKey(id envelope.VersionID, key Key) envelope.Key {
	if key.Resident != "" {
		return envelope.Key{ID: id, Resident: d.Checked(key)}
	}
	return envelope.Key{ID: id, Material: key.Secret}
}
