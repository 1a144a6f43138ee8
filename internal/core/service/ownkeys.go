package service

import (
	"context"
	"time"

	"kacls/internal/core/envelope"
	"kacls/internal/core/keys"
	"kacls/internal/core/token"
)

// OwnKeys is the keyring as a [token.Keyring].
type OwnKeys struct {
	*keys.Lookup
}

// SigningKeys implements [token.Keyring].
func (k OwnKeys) SigningKeys(now time.Time) []token.SigningKey {
	var inForce []token.SigningKey
	for _, key := range k.Snapshot().SigningKeys {
		if key.InForce(now) {
			inForce = append(inForce, token.SigningKey{ID: key.ID, Private: key.Private})
		}
	}
	return inForce
}

// Refresh implements [token.Keyring].
func (k OwnKeys) Refresh(ctx context.Context) error { return k.RefreshForRequest(ctx) }

// SealClaims implements [token.Keyring].
func (k OwnKeys) SealClaims(ctx context.Context, claims []byte) ([]byte, error) {
	sealed, _, err := envelope.SealClaims(ctx, k.Lookup, claims)
	return sealed, keyRefusal(err)
}

// OpenClaims implements [token.Keyring].
func (k OwnKeys) OpenClaims(ctx context.Context, sealed []byte) ([]byte, error) {
	claims, err := envelope.OpenClaims(ctx, k.Lookup, sealed)
	return claims, keyRefusal(err)
}
