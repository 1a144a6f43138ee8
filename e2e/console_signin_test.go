package e2e

import (
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/base/secret"
	"kacls/internal/core/protocol"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestConsoleSignIn(t *testing.T) {
	t.Parallel()
	const secret = "the-clients-secret"
	c := site.NewConsole(t, "https://ADDRESS/admin/kacls", secret)
	c.Write(t, "secret.txt", "\ufeff"+secret+"\r\n")
	c.Start(t, c.YAML(site.ConsoleSettings{Console: c.WithTLS(t) + ", client_secret_file: secret.txt"}))

	t.Run("cookies", func(t *testing.T) {
		v := c.Stranger()
		begun := v.Get(t, "/signin")
		finished := v.ComeBack(t, c.Provider.SignIn(t, begun.Location(t).String(), site.Admin).Query())
		var lifetimes []int
		for _, k := range slices.Concat(begun.Cookies, finished.Cookies) {
			if lifetimes = append(lifetimes, k.MaxAge); !strings.HasPrefix(k.Name, "__Host-") || !k.Secure || !k.HttpOnly || k.SameSite != http.SameSiteLaxMode || k.Path != "/" || k.Domain != "" {
				t.Errorf("got the cookie %s", k.Raw)
			}
		}
		if !slices.Equal(lifetimes, []int{600, -1, 1800}) || finished.Header.Get("Strict-Transport-Security") == "" {
			t.Errorf("got the lifetimes %v and the header %v", lifetimes, finished.Header)
		}
		if page := v.Get(t, "/keys").Want(t, http.StatusOK); page.Header.Get("Cache-Control") != "no-store" {
			t.Errorf("a page has the header %v", page.Header)
		}
		v.Get(t, strings.TrimPrefix(v.Submit(t, "/signout").Location(t).String(), c.ConsoleURL)).Want(t, http.StatusOK, "signed out")
		v.WantSignedOut(t)
	})

	t.Run("a session ends whatever the browser keeps", func(t *testing.T) {
		v := c.SignedIn(t, site.Admin)
		if left := time.Until(moveExpiry(t, v, time.Now().Add(time.Hour))); left <= 0 || left > 30*time.Minute {
			t.Errorf("the session had %v left", left)
		}
		v.Get(t, "/keys").Want(t, http.StatusOK)
		moveExpiry(t, v, time.Now())
		v.Submit(t, "/blocks", "user", site.Bob, "reason", "late").Want(t, http.StatusUnauthorized, "session has ended")
		v.WantSignedOut(t)
	})

	t.Run("an altered cookie", func(t *testing.T) {
		good, halfway := c.SignedIn(t, site.Auditor), c.Stranger()
		halfway.Get(t, "/signin")
		name, sealed := good.OnlyCookie(t)
		_, otherKind := halfway.OnlyCookie(t)
		flipped := slices.Clone(sealed)
		flipped[len(flipped)/2] ^= 1
		for _, value := range [][]byte{flipped, sealed[:len(sealed)-1], otherKind, nil} {
			v := c.Stranger()
			v.Cookies[name] = base64.RawURLEncoding.EncodeToString(value)
			v.WantSignedOut(t)
		}
	})

	t.Run("an answer to another sign-in", func(t *testing.T) {
		v, other := c.Stranger(), c.Stranger()
		own := v.Get(t, "/signin").Location(t).Query()
		answer := c.Provider.SignIn(t, other.Get(t, "/signin").Location(t).String(), site.Admin).Query()
		c.Stranger().ComeBack(t, answer).Want(t, http.StatusBadRequest, "Sign-in failed")
		c.Stranger().ComeBack(t, url.Values{"code": answer["code"]}).Want(t, http.StatusBadRequest)
		v.ComeBack(t, answer).Want(t, http.StatusBadRequest, "another tab or browser")
		// With the right state, PKCE still ties the code to the other browser.
		answer["state"] = own["state"]
		v.ComeBack(t, answer).Want(t, http.StatusForbidden, "refused the code")
		v.WantSignedOut(t)
	})

	t.Run("another nonce", func(t *testing.T) {
		v := c.Stranger()
		asked := strings.Replace(v.Get(t, "/signin").Location(t).String(), "nonce=", "nonce=x", 1)
		v.ComeBack(t, c.Provider.SignIn(t, asked, site.Admin).Query()).Want(t, http.StatusForbidden, "not made for this sign-in")
		v.WantSignedOut(t)
	})

	t.Run("the provider says no", func(t *testing.T) {
		v := c.Stranger()
		state := v.Get(t, "/signin").Location(t).Query()["state"]
		v.ComeBack(t, url.Values{"state": state, "error": {"access_denied"}}).Want(t, http.StatusForbidden, "access_denied")
	})

	t.Run("it leads back to the console alone", func(t *testing.T) {
		for from, to := range map[string]string{
			"/audit?user=a%2Bb%40example.com":      "/audit?user=a%2Bb%40example.com",
			"/signin?next=https://other.example/":  "/",
			"/?next=//other.example":               "/?next=%2F%2Fother.example",
			"/audit?r=\xff":                        "/audit?r=%FF",
			"/audit?r=" + strings.Repeat("r", 4e3): "/",
		} {
			v := c.Stranger()
			answer := c.Provider.SignIn(t, v.Get(t, from).Location(t).String(), site.Admin).Query()
			answer.Set("next", "https://other.example/")
			if got := v.ComeBack(t, answer).Location(t).String(); got != c.ConsoleURL+to {
				t.Errorf("%.50q leads to %s, want %s", from, got, to)
			}
		}
		for _, path := range []string{"//other.example/", "/../other", "/./audit", "/%2Fother.example", `/\other.example`, ".other.example"} {
			c.Stranger().Get(t, path).Want(t, http.StatusNotFound)
		}
	})

	t.Run("every link stays under the path", func(t *testing.T) {
		v := c.SignedIn(t, site.Admin)
		if to := v.Get(t, "").Location(t).String(); to != c.ConsoleURL+"/" {
			t.Errorf("the bare URL leads to %s", to)
		}
		v.Request(t, http.MethodGet, "https://"+c.Listen+"/audit", "").Want(t, http.StatusNotFound)
		links := map[string]bool{}
		for _, path := range consolePaths {
			for _, link := range v.Get(t, path).Want(t, http.StatusOK).All(`(?:href|src|action)="([^#"][^"]*)"`) {
				links[link] = true
			}
		}
		if !links["/admin/kacls/static/style.css"] {
			t.Fatalf("got the links %v", links)
		}
		for link := range links {
			if path, under := strings.CutPrefix(link, "/admin/kacls/"); !under {
				t.Errorf("a page links to %s", link)
			} else if path != "signout" {
				v.Get(t, "/"+path).Want(t, http.StatusOK)
			}
		}
	})

	if strings.Contains(c.Server.Output(), secret) {
		t.Error("the log holds the client's secret")
	}
}

// moveExpiry stands in for a wait, with the keyring's help. It returns the old expiry.
func moveExpiry(t *testing.T, v *site.Visitor, to time.Time) (was time.Time) {
	t.Helper()
	key, err := v.Console.Open(t).Keys.Ring().CookieKey()
	testkit.Check(t, err)
	name, sealed := v.OnlyCookie(t)
	text, err := secret.Open(key, sealed, []byte(name))
	testkit.Check(t, err)
	var held struct {
		Value   jsontext.Value `json:"value"`
		Expires time.Time      `json:"expires"`
	}
	testkit.Check(t, json.Unmarshal(text, &held))
	was, held.Expires = held.Expires, to
	text, err = json.Marshal(held)
	testkit.Check(t, err)
	sealed, err = secret.Seal(key, text, []byte(name))
	testkit.Check(t, err)
	v.Cookies[name] = base64.RawURLEncoding.EncodeToString(sealed)
	return was
}

// A real provider issues no bad token, so this one hands back the code as the token.
func TestConsoleVerifiesTheIDToken(t *testing.T) {
	t.Parallel()
	c := site.NewConsole(t, "http://ADDRESS", "")
	keys := c.NewProvider("echo", jose.ES256)
	echo := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		own := "http://" + r.Host
		_ = json.MarshalWrite(w, map[string]string{
			"issuer": own, "jwks_uri": keys.KeysURL, "authorization_endpoint": own + "/authorize", "token_endpoint": own + "/token",
			"access_token": "unused", "id_token": r.PostFormValue("code"),
		})
	}))
	t.Cleanup(echo.Close)
	c.Start(t, strings.Replace(c.YAML(site.ConsoleSettings{}), c.Provider.Issuer, echo.URL, 1))
	signIn := func(signer *sandbox.Issuer, edits site.Edits) (*site.Visitor, site.Page) {
		v := c.Stranger()
		asked := v.Get(t, "/signin").Location(t).Query()
		good := keys.Identity(site.Admin).With("iss", echo.URL).With("aud", "console").With("nonce", asked.Get("nonce"))
		return v, v.ComeBack(t, url.Values{"state": asked["state"], "code": {signer.Sign(edits.ApplyTo(good))}})
	}

	v, _ := signIn(keys, nil)
	v.Get(t, "/keys").Want(t, http.StatusOK, site.Admin)
	for name, bad := range map[string]struct {
		signer *sandbox.Issuer
		edits  site.Edits
	}{
		"the audience of a tool":      {keys, site.Edits{"aud": site.DecrypterClient.ID}},
		"issued to another client":    {keys, site.Edits{"aud": []string{"console", "other"}, "azp": "other"}},
		"no nonce":                    {keys, site.Edits{"nonce": site.LeftOut{}}},
		"expired":                     {keys, site.Edits{"exp": time.Now().Add(-time.Hour).Unix()}},
		"an unverified address":       {keys, site.Edits{"email_verified": false}},
		"delegated":                   {keys, site.Edits{"delegated_to": site.Kiosk, "resource_name": site.Doc}},
		"another key":                 {c.Corp, nil},
		"another provider":            {c.Corp, site.Edits{"iss": c.Corp.Name}},
		"another provider's audience": {c.Corp, site.Edits{"iss": c.Corp.Name, "aud": sandbox.Audience}},
	} {
		t.Run(name, func(t *testing.T) {
			v, page := signIn(bad.signer, bad.edits)
			page.Want(t, http.StatusForbidden, "Sign-in failed")
			v.WantSignedOut(t)
		})
	}
	if records := c.Found(t, auditlog.Query{Operations: []protocol.Operation{protocol.ConsoleSignIn}}); len(records) != 1 || records[0].Role != "admin" || records[0].IdentityProvider != "staff" {
		t.Errorf("got the sign-ins %+v, want the good one", records)
	}
}

func TestConsoleRequire(t *testing.T) {
	t.Parallel()
	// For the approver, who lacks the claim, the condition fails to evaluate.
	c := site.StartConsole(t, site.ConsoleSettings{Console: `, require: 'user != "` + site.Auditor + `" && authn.factors >= 2'`})
	c.SignedIn(t, site.Admin)
	for _, email := range []string{site.Approver, site.Auditor} {
		v := c.Stranger()
		v.SignIn(t, email).Want(t, http.StatusForbidden, "console.require")
		v.WantSignedOut(t)
	}
	if records := c.Found(t, auditlog.Query{Refusals: []protocol.Code{protocol.PerimeterDenied}}); len(records) != 2 || records[0].User != site.Approver || records[0].Rule != "console.require" {
		t.Errorf("got the refusals %+v", records)
	}
}
