package token

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"

	"kacls/internal/base/httpclient"
	"kacls/internal/base/textfile"
)

// Source says where an issuer publishes its keys. Exactly one of the first three
// fields is set.
type Source struct {
	// Discover is an issuer whose OpenID configuration names the key set.
	Discover string
	URL      string
	File     string
	// Roots is the PEM of the only authorities that may certify the issuer's
	// servers. Empty means the system's.
	Roots string
}

func (s Source) String() string { return s.Discover + s.URL + s.File }

// Truster is a transport that can be made to trust other authorities.
type Truster interface {
	Trusting(roots *x509.CertPool) http.RoundTripper
}

// Transport returns base as it must be for the issuer's servers. Nil means the default.
func (s Source) Transport(base http.RoundTripper) (http.RoundTripper, error) {
	if s.Roots == "" {
		return base, nil
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM([]byte(s.Roots)) {
		return nil, errors.New("it holds no PEM certificate")
	}
	switch base := base.(type) {
	case nil:
		return httpclient.Trusting(roots), nil
	case Truster:
		return base.Trusting(roots), nil
	}
	return nil, fmt.Errorf("a %T cannot trust a ca_file", base)
}

// Load reads the keys that s publishes now, within one time limit for the service
// and for whoever checks on it. A nil transport means the default. With
// [ErrNoKeys] it still says which keys it skipped.
func (s Source) Load(ctx context.Context, transport http.RoundTripper) (Published, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	transport, err := s.Transport(transport)
	if err != nil {
		return Published{}, err
	}
	url := s.URL
	if s.Discover != "" {
		metadata, err := Discover(ctx, transport, DiscoveryURL(s.Discover), s.Discover)
		if err != nil {
			return Published{}, err
		}
		if url = metadata.Keys; url == "" {
			return Published{}, fmt.Errorf("%w; check the issuer, or set jwks_url", metadata.KeysErr)
		}
	}
	var document []byte
	if s.File != "" {
		document, err = textfile.Read(s.File)
	} else {
		document, err = Fetch(ctx, transport, url)
	}
	if err != nil {
		return Published{}, err
	}
	published, err := parseKeySet(document)
	if err != nil {
		err = fmt.Errorf("%s: %w", url+s.File, err)
	}
	return published, err
}
