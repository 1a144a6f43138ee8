package vault

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"kacls/internal/backend/custodian/bounded"
	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
)

// What is encrypted is the secret and then the label's SHA-256. Transit's own
// associated_data would do, but older servers ignore it without a word.
const sealedSize = secret.KeySize + sha256.Size + secret.Overhead

var ciphertextForm = regexp.MustCompile(`^vault:v([1-9][0-9]{0,8}):([A-Za-z0-9+/=]+)$`)

// verdicts are Vault's words for a wrong tag. Its other refusals with status
// 400 are about the key: missing, or with the version retired or not yet
// replicated.
var verdicts = regexp.MustCompile(`message authentication failed|invalid ciphertext: unable to decrypt`)

type key struct {
	*account
	slots bounded.Slots
}

// Open signs in.
func (c Config) Open(ctx context.Context) (custody.Key, error) {
	ctx, cancel := context.WithTimeout(ctx, bounded.Patience)
	defer cancel()
	a, err := newAccount(ctx, c)
	if err != nil {
		return nil, err
	}
	return key{a, make(bounded.Slots, bounded.RemoteCalls)}, nil
}

func (k key) Seal(ctx context.Context, plaintext secret.Bytes, label []byte) ([]byte, error) {
	digest := sha256.Sum256(label)
	sealed, err := k.transit(ctx, "encrypt", "plaintext", base64.StdEncoding.EncodeToString(slices.Concat(plaintext.Reveal(), digest[:])), "ciphertext")
	if err != nil {
		return nil, err
	}
	// With an RSA key, whoever has the public half could forge a keyring.
	if !wellFormed(sealed) {
		return nil, fmt.Errorf("the Transit key %s is of the wrong type; make one of type aes256-gcm96", k.config.name)
	}
	return []byte(sealed), nil
}

func (k key) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	if !wellFormed(string(sealed)) {
		return secret.Bytes{}, custody.ErrRejected
	}
	text, err := k.transit(ctx, "decrypt", "ciphertext", string(sealed), "plaintext")
	switch refused := refusedWith(err, http.StatusBadRequest); {
	case refused && verdicts.MatchString(err.Error()):
		return secret.Bytes{}, custody.ErrRejected
	case refused && strings.Contains(err.Error(), "too old"):
		return secret.Bytes{}, fmt.Errorf("%w; lower the key's min_decryption_version again, and see docs/reference/hsm-and-kms.md", err)
	case err != nil:
		return secret.Bytes{}, err
	}
	raw, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(raw) != secret.KeySize+sha256.Size {
		return secret.Bytes{}, errors.New("the plaintext in Vault's answer is damaged")
	}
	if digest := sha256.Sum256(label); !bytes.Equal(raw[secret.KeySize:], digest[:]) {
		return secret.Bytes{}, custody.ErrRejected
	}
	return secret.New(raw[:secret.KeySize]), nil
}

// transit sends one field to an endpoint of the key, and returns one.
func (k key) transit(ctx context.Context, verb, inField, in, outField string) (string, error) {
	reply, err := bounded.Do(ctx, k.slots, func(ctx context.Context) (answer, error) {
		return k.write(ctx, k.config.mount+"/"+verb+"/"+k.config.name, fields{inField: in})
	})
	if err != nil {
		return "", err
	}
	out, ok := reply.Data[outField].(string)
	if !ok {
		return "", fmt.Errorf("the answer from Vault holds no %s; check that %s is a Transit mount", outField, k.config.mount)
	}
	return out, nil
}

// Version returns the version of the Transit key that made sealed, or zero if
// another custodian made it.
func Version(sealed []byte) (version int) {
	if match := ciphertextForm.FindSubmatch(sealed); match != nil {
		version, _ = strconv.Atoi(string(match[1]))
	}
	return version
}

func wellFormed(sealed string) bool {
	match := ciphertextForm.FindStringSubmatch(sealed)
	if match == nil {
		return false
	}
	raw, err := base64.StdEncoding.Strict().DecodeString(match[2])
	return err == nil && len(raw) == sealedSize
}

func (k key) Close() error {
	k.close()
	return nil
}
