package keyring

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"kacls/internal/base/secret"
	"kacls/internal/state/store"
)

// signingKeyBits is what every key service that we may migrate from accepts.
const signingKeyBits = 2048

// SigningKey is an RSA key for the tokens that the service issues.
type SigningKey struct {
	ID      string    `json:"id"`
	Created time.Time `json:"created"`
	// Expires is set once a newer key has taken over.
	Expires time.Time    `json:"expires,omitzero"`
	PKCS8   secret.Bytes `json:"pkcs8,omitzero"`

	private func() *rsa.PrivateKey
}

func newSigningKey(now time.Time) (SigningKey, error) {
	key, err := rsa.GenerateKey(rand.Reader, signingKeyBits)
	if err != nil {
		return SigningKey{}, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return SigningKey{ID: rand.Text(), Created: now, PKCS8: secret.New(der), private: func() *rsa.PrivateKey { return key }}, err
}

func (k *SigningKey) parse() error {
	if k.PKCS8.Len() == 0 && !k.Expires.IsZero() {
		return nil
	}
	parsed, err := x509.ParsePKCS8PrivateKey(k.PKCS8.Reveal())
	key, ok := parsed.(*rsa.PrivateKey)
	if err != nil || !ok {
		return fmt.Errorf("signing key %s is not an RSA key", k.ID)
	}
	k.private = func() *rsa.PrivateKey { return key }
	return nil
}

// Private returns the key itself.
func (k SigningKey) Private() *rsa.PrivateKey { return k.private() }

// InForce reports whether the key is published, and its tokens accepted.
func (k SigningKey) InForce(now time.Time) bool {
	return k.PKCS8.Len() > 0 && (k.Expires.IsZero() || now.Before(k.Expires))
}

// RotateSigningKey adds a key that signs from now on. The older ones stay in
// force for overlap at most, so that their tokens run out in peace.
func (r *Ring) RotateSigningKey(now time.Time, overlap time.Duration) (SigningKey, error) {
	key, err := newSigningKey(now)
	if err != nil {
		return SigningKey{}, err
	}
	for i := range r.SigningKeys {
		old := &r.SigningKeys[i]
		old.Expires = store.Earlier(old.Expires, now.Add(overlap))
		if !old.InForce(now) {
			old.forget()
		}
	}
	r.SigningKeys = append(r.SigningKeys, key)
	return key, nil
}

// forget leaves the entry, or an older copy would bring the key back.
func (k *SigningKey) forget() {
	k.PKCS8 = secret.Bytes{}
	k.private = nil
}

func mergeSigningKeys(a, b []SigningKey) []SigningKey {
	keys := store.Union(a, b, func(k SigningKey) string { return k.ID }, func(x, y SigningKey) SigningKey {
		x.Expires = store.Earlier(x.Expires, y.Expires)
		if y.PKCS8.Len() == 0 {
			x.forget()
		}
		return x
	})
	slices.SortStableFunc(keys, func(x, y SigningKey) int { return x.Created.Compare(y.Created) })

	// Of several that have no end, the newest signs, and the others ended when it was made.
	newest := -1
	for i, key := range keys {
		if key.Expires.IsZero() {
			newest = i
		}
	}
	if newest < 0 {
		return keys
	}
	signer := keys[newest]
	keys = slices.Delete(keys, newest, newest+1)
	for i := range keys {
		if keys[i].Expires.IsZero() {
			keys[i].Expires = signer.Created
		}
	}
	return append(keys, signer)
}
