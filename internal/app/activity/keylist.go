package activity

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/core/keyring"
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
	if at := slices.IndexFunc(list, func(v KeyVersion) bool { return v.ID == id }); at >= 0 {
		return list[at], nil
	}
	return KeyVersion{}, cmp.Or(err, fmt.Errorf("there is no key version %d", id))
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
		shown := KeyVersion{ID: v.ID, State: v.State, Created: v.Created, Changed: v.Changed, LastUsed: usage.LastUsed[v.ID], Resident: v.Resident, BackedUp: v.BackedUp}
		switch shown.Documents = documents(v.ID); {
		case v.State == keyring.Destroyed:
		case v.BackedUp.IsZero():
			shown.Backup = NoBackup
		case v.Resident != "":
			shown.Backup = DeviceOnly
		default:
			shown.Backup = BackedUp
		}
		list = append(list, shown)
	}
	return list, nil
}
