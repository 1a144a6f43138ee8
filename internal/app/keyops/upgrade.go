package keyops

import (
	"context"
	"fmt"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
	"kacls/internal/state/replicas"
)

// Upgrade is how far a deployment is from the latest formats.
type Upgrade struct {
	Format       keyring.Format `json:"format"`
	LatestFormat keyring.Format `json:"latest_format"`
	// Waiting names the features that need a later format.
	Waiting []string `json:"waiting"`
	// OlderReplicas are running, and could not read the latest format.
	OlderReplicas []string `json:"older_replicas"`
}

// featuresSince lists what each format brings.
var featuresSince = map[keyring.Format][]string{
	keyring.Format3: {
		"a key of their own for stored documents, from the next `kacls keys rotate-audit`, with which they still open if the keyring is rolled back",
		"restoring a disabled key under a version number that is in use",
	},
}

// UpgradeStatus reads the list of replicas. It takes a few seconds if an older one is listed.
func (m Manager) UpgradeStatus(ctx context.Context) (Upgrade, error) {
	u := Upgrade{Format: m.Keys.Ring().Format, LatestFormat: keyring.LatestFormat}
	for format := u.Format + 1; format <= u.LatestFormat; format++ {
		u.Waiting = append(u.Waiting, featuresSince[format]...)
	}
	var err error
	u.OlderReplicas, err = replicas.In(m.Store).Unconfirmed(ctx, func(r replicas.Replica) bool {
		return keyring.Format(r.Format) >= keyring.LatestFormat
	})
	return u, err
}

// FinishUpgrade moves the stored data to the latest formats, which older releases cannot
// read. It returns [state.ErrNoChange] if it is there already.
func (m Manager) FinishUpgrade(ctx context.Context) (Changed, error) {
	if !m.Gate.DryRun {
		if err := m.Blocks.LeaveFormat1(ctx); err != nil {
			return Changed{}, err
		}
	}
	return m.changeAndBackUp(ctx, keyring.Proposal{
		Act: act(protocol.UpgradeFinish),
		Edit: func(ring *keyring.Ring, _ *audit.Record) error {
			if ring.Format == keyring.LatestFormat {
				return state.ErrNoChange
			}
			status, err := m.UpgradeStatus(ctx)
			if err != nil {
				return fmt.Errorf("it is not known whether an older release is running: %w", err)
			}
			if len(status.OlderReplicas) > 0 {
				return fmt.Errorf("the replicas %q run an older release, which could not follow, or were killed in the last %v; "+
					"upgrade or stop them, or wait", status.OlderReplicas, replicas.GoneAfter)
			}
			ring.Upgrade()
			return nil
		},
	})
}
