package site

import (
	"context"
	"encoding/base64"
	"fmt"
	"html"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/openid"
	"kacls/internal/testkit/pki"
)

// The console's people, besides Admin. Only Admin signs in with a second factor.
const (
	Approver = "approver@example.com"
	Auditor  = "auditor@example.com"
)

// DecrypterClient is the OAuth client of an admin's takeout tool.
var DecrypterClient = openid.Client{ID: "decrypter", RedirectURIs: []string{"http://127.0.0.1/decrypter"}}

// Console is a site whose admins sign in at a real OpenID provider.
type Console struct {
	*Site
	Provider *openid.Provider
	// ConsoleURL is the console's, and Listen where its listener is.
	ConsoleURL, Listen string
	// CA is nil for plain HTTP.
	CA *pki.Authority
}

// ConsoleSettings are what tests vary in the configuration.
type ConsoleSettings struct {
	// Admins and Console are further members of those mappings, each after a comma.
	Admins, Console string
	// Rest is further keys at the top.
	Rest string
}

// ApprovalRequired is for [ConsoleSettings.Admins]: takeout then needs a grant.
const ApprovalRequired = ", approval: required"

// NewConsole writes nothing yet. ADDRESS in consoleURL stands for the
// listener's. An empty secret makes the console a public client.
func NewConsole(t *testing.T, consoleURL, secret string) *Console {
	t.Helper()
	c := &Console{Site: New(t), Listen: testkit.FreeAddress(t)}
	c.Tools = []string{DecrypterClient.ID}
	c.ConsoleURL = strings.Replace(consoleURL, "ADDRESS", c.Listen, 1)
	c.Provider = openid.Start(t,
		[]openid.User{{Email: Admin, Claims: map[string]any{"factors": 2}}, {Email: Approver}, {Email: Auditor}, {Email: Alice}},
		[]openid.Client{{ID: "console", Secret: secret, RedirectURIs: []string{c.ConsoleURL + "/callback"}}, DecrypterClient})
	return c
}

// StartConsole returns a running service with a console on plain HTTP.
func StartConsole(t *testing.T, settings ConsoleSettings) *Console {
	t.Helper()
	c := NewConsole(t, "http://ADDRESS", "")
	c.Start(t, c.YAML(settings))
	return c
}

// YAML returns what to append to the sandbox's configuration.
func (c *Console) YAML(settings ConsoleSettings) string {
	return fmt.Sprintf("  - {name: staff, issuer: '%s', audiences: [%s], domains: [example.com]}\n"+
		"admins: {identity_provider: staff, emails: [%s, %s], audiences: [%s]%s}\n"+
		"console: {listen: '%s', url: '%s', client_id: console, auditors: [%s]%s}\n%s",
		c.Provider.Issuer, DecrypterClient.ID, Admin, Approver, DecrypterClient.ID, settings.Admins, c.Listen, c.ConsoleURL, Auditor, settings.Console, settings.Rest)
}

// WithTLS gives the console a certificate, and returns the settings for it.
func (c *Console) WithTLS(t *testing.T) string {
	t.Helper()
	parsed, err := url.Parse(c.ConsoleURL)
	testkit.Check(t, err)
	c.CA = pki.NewAuthority(t)
	c.WriteCertificate(t, c.CA.Issue(t, parsed.Hostname()))
	return ", tls: {cert_file: cert.pem, key_file: key.pem}"
}

// Found returns the audit records that q selects, from either store.
func (c *Console) Found(t *testing.T, q auditlog.Query) (entries []auditlog.Entry) {
	t.Helper()
	testkit.Check(t, c.Open(t).Store.Search(t.Context(), q, func(e *auditlog.Entry, _ []byte) error {
		entries = append(entries, *e)
		return nil
	}))
	return entries
}

// Visitor is a browser without one: it keeps cookies and follows no redirect.
type Visitor struct {
	Console *Console
	Cookies map[string]string
	// CSRF is the token in the last page that had one.
	CSRF string
	// Header is added to each request.
	Header http.Header
}

// Stranger returns a visitor with no cookies.
func (c *Console) Stranger() *Visitor {
	return &Visitor{Console: c, Cookies: map[string]string{}}
}

// SignedIn returns a visitor with a session.
func (c *Console) SignedIn(t *testing.T, email string) *Visitor {
	t.Helper()
	v := c.Stranger()
	v.SignIn(t, email).Want(t, http.StatusSeeOther)
	v.Get(t, "/blocks").Want(t, http.StatusOK, email)
	return v
}

// At returns a copy that takes its cookies to another listener.
func (v *Visitor) At(c *Console) *Visitor {
	return &Visitor{Console: c, Cookies: maps.Clone(v.Cookies), CSRF: v.CSRF}
}

// SignIn goes through the provider, and returns the callback's answer.
func (v *Visitor) SignIn(t *testing.T, email string) Page {
	t.Helper()
	return v.ComeBack(t, v.Console.Provider.SignIn(t, v.Get(t, "/signin").Location(t).String(), email).Query())
}

// ComeBack takes the provider's answer to the callback.
func (v *Visitor) ComeBack(t *testing.T, answer url.Values) Page {
	t.Helper()
	return v.Get(t, "/callback?"+answer.Encode())
}

// Get asks for a path of the console.
func (v *Visitor) Get(t *testing.T, path string) Page {
	t.Helper()
	return v.Request(t, http.MethodGet, v.Console.ConsoleURL+path, "")
}

// Submit sends a form, given as names and values in turn, with the visitor's token.
func (v *Visitor) Submit(t *testing.T, path string, fields ...string) Page {
	t.Helper()
	form := url.Values{}
	if v.CSRF != "" {
		form.Set("csrf", v.CSRF)
	}
	for field := range slices.Chunk(fields, 2) {
		form.Set(field[0], field[1])
	}
	return v.Request(t, http.MethodPost, v.Console.ConsoleURL+path, form.Encode())
}

const consolePolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// Request checks the policy of every answer that any test gets.
func (v *Visitor) Request(t *testing.T, verb, target, form string) Page {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), verb, target, strings.NewReader(form))
	testkit.Check(t, err)
	maps.Copy(request.Header, v.Header)
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	v.AddCookies(request)
	transport := &http.Transport{ForceAttemptHTTP2: true, DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, v.Console.Listen)
	}}
	defer transport.CloseIdleConnections()
	if ca := v.Console.CA; ca != nil {
		transport.TLSClientConfig = ca.ClientTLS()
	}
	response, err := transport.RoundTrip(request)
	testkit.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	testkit.Check(t, err)
	if h := response.Header; h.Get("Content-Security-Policy") != consolePolicy || h.Get("X-Content-Type-Options") != "nosniff" {
		t.Errorf("%s %s answers %d with the header %v", verb, target, response.StatusCode, h)
	}
	for _, cookie := range response.Cookies() {
		if v.Cookies[cookie.Name] = cookie.Value; cookie.MaxAge < 0 {
			delete(v.Cookies, cookie.Name)
		}
	}
	page := Page{response.StatusCode, response.Header, response.Cookies(), string(body)}
	if tokens := page.All(`name="csrf" value="([^"]+)"`); tokens != nil {
		v.CSRF = tokens[0]
	}
	return page
}

// AddCookies puts the visitor's cookies on a request.
func (v *Visitor) AddCookies(request *http.Request) {
	for name, value := range v.Cookies {
		request.Header.Add("Cookie", name+"="+value)
	}
}

// WantSignedOut checks that a page sends the visitor to the provider.
func (v *Visitor) WantSignedOut(t *testing.T) {
	t.Helper()
	if to := v.Get(t, "/keys").Location(t); !strings.HasSuffix(to.Path, "/authorize") {
		t.Fatalf("got a redirect to %s, want one to the provider", to)
	}
}

// Page is an answer of the console.
type Page struct {
	Status  int
	Header  http.Header
	Cookies []*http.Cookie
	Body    string
}

// Want checks the status, and that the page shows each text.
func (p Page) Want(t *testing.T, status int, texts ...string) Page {
	t.Helper()
	if p.Status != status {
		t.Fatalf("got %d, want %d:\n%s", p.Status, status, p.Body)
	}
	for _, text := range texts {
		if !strings.Contains(html.UnescapeString(p.Body), text) {
			t.Fatalf("the page lacks %q:\n%s", text, p.Body)
		}
	}
	return p
}

// Location returns where a redirect leads.
func (p Page) Location(t *testing.T) *url.URL {
	t.Helper()
	to, err := url.Parse(p.Want(t, http.StatusSeeOther).Header.Get("Location"))
	testkit.Check(t, err)
	return to
}

// All returns the first group of each match, as a browser reads it.
func (p Page) All(pattern string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(p.Body, -1) {
		found = append(found, html.UnescapeString(match[1]))
	}
	return found
}

// OnlyCookie returns the visitor's one cookie, decoded.
func (v *Visitor) OnlyCookie(t *testing.T) (name string, sealed []byte) {
	t.Helper()
	names := slices.Collect(maps.Keys(v.Cookies))
	if len(names) != 1 {
		t.Fatalf("got the cookies %v, want one", names)
	}
	sealed, err := base64.RawURLEncoding.DecodeString(v.Cookies[names[0]])
	testkit.Check(t, err)
	return names[0], sealed
}

// AskForGrant requests ten keys for an hour, unless fields say otherwise, and returns the grant's id.
func (v *Visitor) AskForGrant(t *testing.T, fields ...string) string {
	t.Helper()
	v.Submit(t, "/takeout", append([]string{"reason", "case 7", "duration", "1h", "max_keys", "10"}, fields...)...).Want(t, http.StatusSeeOther)
	return v.Get(t, "/takeout").All(`class="card grant" id="(\w+)"`)[0]
}
