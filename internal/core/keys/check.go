package keys

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
)

const checkLabel = "kacls check value"

// ErrOtherKey means that a custodian answers, with another key than a version had.
var ErrOtherKey = errors.New("the key there is not the one that this version was made with: its check value does not open")

// checkValue is what every check holds. It is no secret.
func checkValue() secret.Bytes {
	digest := sha256.Sum256([]byte(checkLabel))
	return secret.New(digest[:])
}

// Checked is a resident key that notices when another has taken its place.
type Checked struct {
	*device
	checks [][]byte
}

// Checked returns the connection to a resident key.
func (d *Devices) Checked(key Key) Checked { return Checked{d.at(key.Resident), key.Checks} }

// NewCheck has whatever key is there seal a check value.
func (c Checked) NewCheck(ctx context.Context) ([]byte, error) {
	return c.device.Seal(ctx, checkValue(), []byte(checkLabel))
}

// Verify fails with [ErrOtherKey] if the key there did not make the check values.
func (c Checked) Verify(ctx context.Context) error {
	for _, check := range c.checks {
		opened, err := c.device.Open(ctx, check, []byte(checkLabel))
		if err != nil && !errors.Is(err, custody.ErrRejected) {
			return err
		}
		if err != nil || !opened.Equal(checkValue()) {
			return fmt.Errorf("%s: %w", c.uri, ErrOtherKey)
		}
	}
	return nil
}

// Seal verifies afterwards, and every time: no blob may leave that a key sealed
// which was swapped in a moment before.
func (c Checked) Seal(ctx context.Context, plaintext secret.Bytes, label []byte) ([]byte, error) {
	sealed, err := c.device.Seal(ctx, plaintext, label)
	if err != nil {
		return nil, err
	}
	return sealed, c.Verify(ctx)
}

// Open blames the ciphertext only if the key is the right one.
func (c Checked) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	plaintext, err := c.device.Open(ctx, sealed, label)
	if errors.Is(err, custody.ErrRejected) {
		err = cmp.Or(c.Verify(ctx), err)
	}
	return plaintext, err
}
