package certificate

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"time"

	"golang.org/x/crypto/acme"

	"kacls/internal/state/store"
)

const acmeDocument store.Name = "acme"

// Each wait is four times the last, which keeps to the five failed validations
// an hour that Let's Encrypt allows.
const (
	firstWait   = 15 * time.Second
	longestWait = time.Hour
	// longestLimit bounds how long an authority can tell us to stay away.
	longestLimit = 24 * time.Hour
)

// acmeState is what replicas share. Keys are in PKCS #8.
type acmeState struct {
	AccountKey []byte `json:"account_key"`
	// Slots has one for each directory and set of names. During a rolling change
	// of those, old and new replicas would otherwise order in turns.
	Slots map[string]slot `json:"slots"`
}

// slot is a certificate, and the progress towards its successor.
type slot struct {
	Host    string      `json:"host"`
	Pair    *storedPair `json:"pair,omitzero"`
	Renew   time.Time   `json:"renew,omitzero"`
	Expires time.Time   `json:"expires,omitzero"`

	// Leased is when an order in progress counts as abandoned.
	Leased     time.Time             `json:"leased,omitzero"`
	Challenges map[string]storedPair `json:"challenges,omitzero"`

	Failures int       `json:"failures,omitzero"`
	Failed   time.Time `json:"failed,omitzero"`
	Error    string    `json:"error,omitzero"`
	Retry    time.Time `json:"retry,omitzero"`
}

// due is for a process that began at started. A restart cuts a long wait short,
// since it is what people try once they have mended the cause.
func (s *slot) due(now, started time.Time) bool {
	retry := s.Retry
	if s.Failed.Before(started) {
		retry = s.Failed.Add(firstWait)
	}
	return !now.Before(s.Renew) && !now.Before(s.Leased) && !now.Before(retry)
}

func (s *slot) keep(issued *tls.Certificate, now time.Time) error {
	pair, err := newStoredPair(issued)
	if err != nil {
		return err
	}
	from, to := issued.Leaf.NotBefore, issued.Leaf.NotAfter
	s.Pair, s.Expires, s.Renew = &pair, to, to.Add(-to.Sub(from)/3)
	if !now.Before(s.Renew) {
		// Taken for a success, this would be followed by orders without end.
		return errors.New("the new certificate is due for renewal already; check this machine's clock")
	}
	s.Failures, s.Failed, s.Error, s.Retry = 0, time.Time{}, "", time.Time{}
	return nil
}

func (s *slot) fail(cause error, now time.Time) {
	wait := min(firstWait<<(2*min(s.Failures, 4)), longestWait)
	if problem, ok := errors.AsType[*acme.Error](cause); ok {
		asked, _ := acme.RateLimit(problem)
		wait = max(wait, min(asked, longestLimit))
	}
	s.Failures, s.Failed, s.Error, s.Retry = s.Failures+1, now, cause.Error(), now.Add(wait)
}

func (s *slot) failure() error {
	if s.Error == "" {
		return nil
	}
	return fmt.Errorf("tls.acme: %s; the next attempt is by %s", s.Error, s.Retry.UTC().Format(time.RFC3339))
}

// forgetStale drops the slots that hold nothing of use.
func (state *acmeState) forgetStale(now time.Time) {
	maps.DeleteFunc(state.Slots, func(_ string, s slot) bool {
		return now.After(s.Expires) && now.After(s.Leased) && now.After(s.Retry)
	})
}

type storedPair struct {
	Chain [][]byte `json:"chain"`
	Key   []byte   `json:"key"`
}

func newStoredPair(pair *tls.Certificate) (storedPair, error) {
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	return storedPair{Chain: pair.Certificate, Key: key}, err
}

func (p storedPair) parse() (*tls.Certificate, error) {
	key, err := parseKey(p.Key)
	if err != nil {
		return nil, err
	}
	if len(p.Chain) == 0 {
		return nil, errors.New("the chain is empty")
	}
	leaf, err := x509.ParseCertificate(p.Chain[0])
	if err != nil {
		return nil, err
	}
	if !key.PublicKey.Equal(leaf.PublicKey) {
		return nil, errors.New("the certificate is for another key")
	}
	return &tls.Certificate{Certificate: p.Chain, PrivateKey: key, Leaf: leaf}, nil
}

func newKey() ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	return x509.MarshalPKCS8PrivateKey(key)
}

func parseKey(pkcs8 []byte) (*ecdsa.PrivateKey, error) {
	parsed, err := x509.ParsePKCS8PrivateKey(pkcs8)
	if key, ok := parsed.(*ecdsa.PrivateKey); ok {
		return key, nil
	}
	return nil, errors.Join(errors.New("the stored key is not an ECDSA key"), err)
}
