package console

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/base/secret"
)

// cookie is a kind of cookie. Each holds its own state, sealed, so that any
// replica can answer the next request.
type cookie struct {
	name     string
	lifetime time.Duration
}

var (
	sessionCookie = cookie{"session", 30 * time.Minute}
	signInCookie  = cookie{"signin", 10 * time.Minute}
)

type expiring[T any] struct {
	Value   T         `json:"value"`
	Expires time.Time `json:"expires"`
}

func (c *Console) blank(kind cookie) *http.Cookie {
	// Browsers keep cookies apart by host alone, and tenants may share one.
	tenant := sha256.Sum256([]byte(c.url.String()))
	name := fmt.Sprintf("kacls-%s-%x", kind.name, tenant[:4])
	if c.url.Secure() {
		// No other host, not even one in the same domain, can set such a cookie.
		name = "__Host-" + name
	}
	// Lax and not Strict, or it would be missing on the way back from the provider.
	return &http.Cookie{Name: name, Path: "/", HttpOnly: true, Secure: c.url.Secure(), SameSite: http.SameSiteLaxMode, MaxAge: -1} //nolint:gosec // Only loopback may be plain HTTP.
}

// cookieKey comes from the keyring, so every replica has it and no other tenant.
func (c *Console) cookieKey() (secret.Bytes, error) { return c.Keys.Ring().CookieKey() }

func setCookie[T any](v *visit, kind cookie, value T) error {
	text, err := json.Marshal(expiring[T]{value, time.Now().Add(kind.lifetime)})
	if err != nil {
		return err
	}
	out := v.blank(kind) //nolint:gosec // As in blank.
	key, err := v.cookieKey()
	if err != nil {
		return err
	}
	sealed, err := secret.Seal(key, text, []byte(out.Name))
	if err != nil {
		return err
	}
	out.Value, out.MaxAge = base64.RawURLEncoding.EncodeToString(sealed), int(kind.lifetime.Seconds())
	http.SetCookie(v.w, out)
	return nil
}

func readCookie[T any](v *visit, kind cookie) (none T, ok bool) {
	in, err := v.r.Cookie(v.blank(kind).Name)
	if err != nil {
		return none, false
	}
	sealed, err := base64.RawURLEncoding.DecodeString(in.Value)
	if err != nil {
		return none, false
	}
	var held expiring[T]
	key, err := v.cookieKey()
	if err != nil {
		return none, false
	}
	text, err := secret.Open(key, sealed, []byte(in.Name))
	if err != nil || json.Unmarshal(text, &held) != nil || !time.Now().Before(held.Expires) {
		return none, false
	}
	return held.Value, true
}

func clearCookie(v *visit, kind cookie) { http.SetCookie(v.w, v.blank(kind)) }
