package doctor

import (
	"context"

	"kacls/internal/backend/custodian/locate"
	"kacls/internal/backend/custodian/vault"
	"kacls/internal/base/secret"
	"kacls/internal/state/keyring"
)

// transitVersions returns the version of a Transit root key that sealed the
// keyring, and the one that would now. Either is zero if it is not known.
// Sealing tells the latter, and needs no permission to read the key's settings.
func (e *exam) transitVersions(ctx context.Context, ring *keyring.Ring) (used, latest int) {
	if used = vault.Version(ring.SealedKey()); used == 0 {
		return 0, 0
	}
	root, err := locate.Locator{Dir: e.cfg.Dir()}.Open(ctx, e.cfg.RootKey)
	if err != nil {
		return used, 0
	}
	defer root.Close()
	sealed, _ := root.Seal(ctx, secret.Random(secret.KeySize), []byte("kacls trial"))
	return used, vault.Version(sealed)
}
