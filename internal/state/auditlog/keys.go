package auditlog

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
)

// Keys are the public keys of a log.
type Keys struct {
	Current []ed25519.PublicKey
	// Retired keys may have been stolen. What one has signed counts only up to a
	// record that a current key vouches for.
	Retired []ed25519.PublicKey
}

// All returns the keys, the one that signs last.
func (k Keys) All() []ed25519.PublicKey { return slices.Concat(k.Retired, k.Current) }

const (
	publicKeyPrefix = "ed25519:"
	retiredPrefix   = "retired-"
)

// String returns a line for each key, with a word that can be copied.
func (k Keys) String() string {
	var text strings.Builder
	for i, key := range k.All() {
		if i < len(k.Retired) {
			text.WriteString(retiredPrefix)
		}
		text.WriteString(publicKeyPrefix + base64.StdEncoding.EncodeToString(key) + "\n")
	}
	return text.String()
}

// ParsePublicKeys reverses [Keys.String]. A key that is listed both ways is retired.
func ParsePublicKeys(text string) (keys Keys, _ error) {
	for _, word := range strings.Fields(text) {
		word, retired := strings.CutPrefix(word, retiredPrefix)
		key, err := parsePublicKey(word)
		if err != nil {
			return Keys{}, err
		}
		if retired {
			keys.Retired = append(keys.Retired, key)
		} else {
			keys.Current = append(keys.Current, key)
		}
	}
	keys.Current = slices.DeleteFunc(keys.Current, func(key ed25519.PublicKey) bool {
		return slices.ContainsFunc(keys.Retired, func(old ed25519.PublicKey) bool { return old.Equal(key) })
	})
	if len(keys.Current) == 0 {
		return Keys{}, errNoPublicKey
	}
	return keys, nil
}

func parsePublicKey(word string) (ed25519.PublicKey, error) {
	encoded, ok := strings.CutPrefix(word, publicKeyPrefix)
	key, err := base64.StdEncoding.DecodeString(encoded)
	if !ok || err != nil || len(key) != ed25519.PublicKeySize {
		return nil, errNoPublicKey
	}
	return key, nil
}

var errNoPublicKey = errors.New("not the output of `kacls audit public-key`, which looks like " +
	publicKeyPrefix + "BASE64")
