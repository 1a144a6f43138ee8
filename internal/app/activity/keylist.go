package activity

import (
	"context"
	"fmt"
	"time"

	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/state/keyring"
)

// BackupStatus says what would bring a key version back.
type BackupStatus string

// The statuses. A destroyed version has none.
const (
	BackedUp BackupStatus = "held"
	NoBackup BackupStatus = "none"
	// DeviceOnly marks a resident version that is in a backup, which holds just
	// its URI. One that is in none has [NoBackup].
	DeviceOnly BackupStatus = "device"
)

// KeyVersion is what may be shown of a key version.
type KeyVersion struct {
	ID       envelope.VersionID `json:"id"`
	State    keyring.State      `json:"state"`
	Created  time.Time          `json:"created"`
	Changed  time.Time          `json:"changed"`
	LastUsed time.Time          `json:"last_used,omitzero"`
	Resident custody.URI        `json:"resident,omitzero"`
	Backup   BackupStatus       `json:"backup,omitzero"`
	BackedUp time.Time          `json:"backed_up,omitzero"`
	// DisabledKeys is set for a version in use that also has keys which are not.
	DisabledKeys int `json:"disabled_keys,omitzero"`
	Documents
}

// KeyList shows the key versions with their use.
type KeyList struct {
	Ring   func() *keyring.Ring
	Meter  *Meter
	Census *Census
}

// Version returns one of [KeyList.Versions].
func (l KeyList) Version(ctx context.Context, id envelope.VersionID) (KeyVersion, error) {
	list, err := l.Versions(ctx)
	if err != nil {
		return KeyVersion{}, err
	}
	for _, v := range list {
		if v.ID == id {
			return v, nil
		}
	}
	return KeyVersion{}, fmt.Errorf("there is no key version %d", id)
}

// Versions lists the versions by rising id.
func (l KeyList) Versions(ctx context.Context) ([]KeyVersion, error) {
	usage, err := l.Meter.Usage(ctx)
	if err != nil {
		return nil, err
	}
	var list []KeyVersion
	documents := l.Census.documents(ctx)
	for _, v := range l.Ring().Versions {
		list = append(list, KeyVersion{
			ID:        v.ID,
			State:     v.State,
			Created:   v.Created,
			Changed:   v.Changed,
			LastUsed:  usage.LastUsed[v.ID],
			Resident:  v.Resident,
			Backup:    backupStatus(v),
			BackedUp:  v.BackedUp,
			Documents: documents(v.ID),

			DisabledKeys: disabledKeys(v),
		})
	}
	return list, nil
}

func disabledKeys(v keyring.Version) int {
	if v.State == keyring.Disabled {
		return 0
	}
	return len(v.Keys()) - len(v.KeysInUse())
}

func backupStatus(v keyring.Version) BackupStatus {
	switch {
	case v.State == keyring.Destroyed:
		return ""
	case v.BackedUp.IsZero():
		return NoBackup
	case v.Resident != "":
		return DeviceOnly
	default:
		return BackedUp
	}
}
