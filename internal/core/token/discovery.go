package token

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"

	"github.com/go-json-experiment/json"

	"kacls/internal/base/httpclient"
	"kacls/internal/base/textfile"
	"kacls/internal/base/weburl"
	"kacls/internal/core/protocol"
)

const (
	maxDocument  = 1 << 20
	maxRedirects = 3
)

// DiscoveryURL returns where an OpenID provider describes itself.
func DiscoveryURL(issuer string) string {
	return strings.TrimSuffix(issuer, "/") + "/.well-known/openid-configuration"
}

// Metadata is an OpenID configuration. A URL in it is empty, or safe to follow.
type Metadata struct {
	Issuer, Keys, Authorization, Token string
	// OtherIssuer is the second name under which ADFS signs.
	OtherIssuer string
	// KeysErr and SignInErr say why Keys, or the other two URLs, are empty. A flaw in
	// one must not stop whoever needs only the other.
	KeysErr, SignInErr error
}

// Discover reads the OpenID configuration at url, which must be that of issuer
// unless that is empty. A nil transport means the default.
func Discover(ctx context.Context, transport http.RoundTripper, url, issuer string) (Metadata, error) {
	document, err := Fetch(ctx, transport, url)
	if err != nil {
		return Metadata{}, err
	}
	var members map[string]any
	text := func(name string) string {
		value, _ := members[name].(string)
		return value
	}
	err = json.Unmarshal(document, &members)
	m := Metadata{Issuer: text("issuer"), OtherIssuer: text("access_token_issuer")}
	if err != nil || m.Issuer == "" {
		return Metadata{}, fmt.Errorf("%s is not an OpenID configuration with an issuer; check the issuer, or set jwks_url", url)
	}
	if err := CheckIssuer(m.Issuer); err != nil {
		return Metadata{}, fmt.Errorf("%s names the issuer %s, which %w", url, protocol.Quote(m.Issuer), err)
	}
	if issuer != "" && m.Issuer != issuer {
		return Metadata{}, fmt.Errorf("%s names the issuer %s, not %q; write the issuer exactly as the provider does", url, protocol.Quote(m.Issuer), issuer)
	}
	referral := func(name string) (string, error) {
		if text(name) == "" {
			return "", fmt.Errorf("%s is not an OpenID configuration with a %s", url, name)
		} else if err := CheckReferral(url, text(name)); err != nil {
			return "", fmt.Errorf("%s: %s: %w", url, name, err)
		}
		return text(name), nil
	}
	m.Keys, m.KeysErr = referral("jwks_uri")
	if m.Authorization, m.SignInErr = referral("authorization_endpoint"); m.SignInErr == nil {
		m.Token, m.SignInErr = referral("token_endpoint")
	}
	return m, nil
}

var placeholder = regexp.MustCompile(`(?i)(\{|%7B|<)[\w -]+(\}|%7D|>)`)

// CheckIssuer refuses a template, such as the one that Entra gives as the issuer
// of its endpoints common and organizations.
func CheckIssuer(issuer string) error {
	if found := placeholder.FindString(issuer); found != "" {
		return fmt.Errorf("has the placeholder %s where tokens have their own tenant's ID; use the address with that ID in it, and one entry for each tenant", protocol.Quote(found))
	}
	return nil
}

// CheckReferral decides whether a server at from may send us on to another URL.
func CheckReferral(from, to string) error {
	origin, err := weburl.Parse(from)
	if err != nil {
		return err
	}
	target, err := weburl.Parse(to)
	if err != nil {
		return err
	}
	if weburl.IsLoopback(target.Hostname()) && !weburl.IsLoopback(origin.Hostname()) {
		return errors.New("a remote server may not refer to this machine")
	}
	return nil
}

func checkRedirect(next *http.Request, via []*http.Request) error {
	if len(via) > maxRedirects {
		return errors.New("too many redirects")
	}
	return CheckReferral(via[len(via)-1].URL.String(), next.URL.String())
}

// Fetch gets a small public document. A nil transport means the default.
func Fetch(ctx context.Context, transport http.RoundTripper, url string) ([]byte, error) {
	// An issuer's name may begin with http://, and is then no place to fetch from.
	if _, err := weburl.Parse(url); err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
	}
	client := httpclient.New(httpclient.Options{Transport: transport, Redirects: checkRedirect})
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	request.Header = http.Header{
		// Some servers answer 406 unless a key set's own type is accepted.
		"Accept": {"application/json, application/jwk-set+json, */*;q=0.1"},
		// A cache would hide a new key, and keep a withdrawn one alive.
		"Cache-Control": {"no-cache"},
		"Pragma":        {"no-cache"},
		// Firewalls turn away the name of Go's library.
		"User-Agent": {"kacls"},
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered with status %d", url, response.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxDocument+1))
	if err == nil && len(body) > maxDocument {
		err = errors.New("the reply is larger than 1 MiB")
	}
	if err == nil {
		body, err = textfile.Decode(body)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
	}
	return body, nil
}
