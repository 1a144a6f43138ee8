// Package gcpkms keeps a key in Google Cloud KMS.
package gcpkms

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"kacls/internal/backend/custodian/bounded"
	"kacls/internal/backend/custodian/keyuri"
	"kacls/internal/backend/custodian/rest"
	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
)

var (
	keyName = regexp.MustCompile(`^projects/\w[\w.:-]*/locations/[\w-]+/keyRings/[\w-]+/cryptoKeys/[\w-]+$`)

	errChecksum = errors.New("a checksum does not match: the data was damaged on its way")
)

// Config names a key and how to reach it.
type Config struct {
	name, endpoint string
}

// Parse reads what follows "gcpkms:".
func Parse(text, _ string) (Config, error) {
	name, queryText, _ := strings.Cut(text, "?")
	if !keyName.MatchString(name) {
		return Config{}, errors.New("write the key's name with no version, like gcpkms:projects/P/locations/L/keyRings/R/cryptoKeys/K")
	}
	query, err := keyuri.Attributes(queryText, "&", "endpoint")
	if err != nil {
		return Config{}, err
	}
	return Config{name, query["endpoint"]}, keyuri.CheckEndpoint("endpoint", query["endpoint"])
}

// Open finds Application Default Credentials.
func (c Config) Open(ctx context.Context) (custody.Key, error) {
	slots := make(bounded.Slots, bounded.RemoteCalls)
	client, err := bounded.Do(ctx, slots, func(context.Context) (*client, error) { return newClient(c.endpoint) })
	if err != nil {
		return nil, fmt.Errorf("connecting to Cloud KMS: %w", err)
	}
	return key{client, c.name, slots}, nil
}

type key struct {
	client *client
	name   string
	slots  bounded.Slots
}

// message has the fields of the requests and replies of encrypt and decrypt.
// A checksum is a pointer so that zero is sent too.
type message struct {
	Plaintext     []byte  `json:"plaintext,omitempty"`
	PlaintextCRC  *uint32 `json:"plaintextCrc32c,omitzero,string"`
	Ciphertext    []byte  `json:"ciphertext,omitempty"`
	CiphertextCRC *uint32 `json:"ciphertextCrc32c,omitzero,string"`
	Label         []byte  `json:"additionalAuthenticatedData,omitempty"`
	LabelCRC      *uint32 `json:"additionalAuthenticatedDataCrc32c,omitzero,string"`

	Version           string `json:"name,omitzero"`
	VerifiedPlaintext bool   `json:"verifiedPlaintextCrc32c,omitzero"`
	VerifiedLabel     bool   `json:"verifiedAdditionalAuthenticatedDataCrc32c,omitzero"`
}

func (k key) Seal(ctx context.Context, plaintext secret.Bytes, label []byte) ([]byte, error) {
	raw := plaintext.Reveal()
	in := message{Plaintext: slices.Clone(raw), PlaintextCRC: checksum(raw), Label: slices.Clone(label), LabelCRC: checksum(label)}
	out, err := k.call(ctx, "encrypt", in, func(out message) bool {
		return out.VerifiedPlaintext && (out.VerifiedLabel || len(in.Label) == 0) && k.owns(out.Version) && intact(out.Ciphertext, out.CiphertextCRC)
	})
	return out.Ciphertext, err
}

// owns reports whether version is of this key. It leaves out the project, which
// has both a name and a number.
func (k key) owns(version string) bool {
	_, name, _ := strings.Cut(k.name, "/locations/")
	return strings.Contains(version, "/locations/"+name+"/cryptoKeyVersions/")
}

func (k key) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	if len(sealed) == 0 {
		return secret.Bytes{}, custody.ErrRejected
	}
	in := message{Ciphertext: slices.Clone(sealed), CiphertextCRC: checksum(sealed), Label: slices.Clone(label), LabelCRC: checksum(label)}
	out, err := k.call(ctx, "decrypt", in, func(out message) bool { return intact(out.Plaintext, out.PlaintextCRC) })
	// A disabled key and a wrong checksum have status 400 too.
	if r, ok := errors.AsType[*refusal](err); ok && r.status == http.StatusBadRequest && strings.HasPrefix(r.message, "Decryption failed") {
		return secret.Bytes{}, custody.ErrRejected
	}
	return secret.New(out.Plaintext), err
}

// call returns a reply that is sound. Damage in either direction gets another attempt.
func (k key) call(ctx context.Context, verb string, in message, sound func(message) bool) (message, error) {
	out, err := bounded.Do(ctx, k.slots, func(ctx context.Context) (message, error) {
		for attempt := 1; ; attempt++ {
			reply, err := k.client.post(ctx, k.name+":"+verb, in)
			if err == nil {
				var out message
				if json.Unmarshal(reply.Body, &out) == nil && sound(out) {
					return out, nil
				}
				err = errChecksum
			}
			damaged := errors.Is(err, errChecksum) || strings.Contains(err.Error(), "crc32c")
			if attempt == rest.Attempts || !damaged && !reply.Passing() || !reply.Pause(ctx, attempt) {
				return message{}, err
			}
		}
	})
	if err != nil {
		return message{}, fmt.Errorf("calling Cloud KMS: %w", err)
	}
	return out, nil
}

func checksum(raw []byte) *uint32 {
	return new(crc32.Checksum(raw, crc32.MakeTable(crc32.Castagnoli)))
}

func intact(raw []byte, sum *uint32) bool {
	return len(raw) > 0 && *checksum(raw) == *cmp.Or(sum, new(uint32))
}

func (k key) Close() error {
	k.client.transport.CloseIdleConnections()
	return nil
}
