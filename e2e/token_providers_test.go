package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"kacls/internal/admin/doctor"
	"kacls/internal/core/protocol"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/openid"
	"kacls/internal/testkit/pki"
	"kacls/internal/testkit/site"
)

func answeringAt(t *testing.T, text string) string {
	server := httptest.NewServer(site.Answering(http.StatusOK, text))
	t.Cleanup(server.Close)
	return server.URL
}

// A partner in our own provider's directory has an application with keys of its own.
func TestEntriesOfOneIssuerKeepTheirOwnKeys(t *testing.T) {
	t.Parallel()
	type e = site.Edits
	s := site.New(t)
	app := s.NewProvider("app", jose.ES256)
	discovery := answeringAt(t, fmt.Sprintf(`{"issuer": %q, "jwks_uri": "%s?appid=theirs"}`, s.Corp.Name, app.KeysURL))
	entry := s.Run(t, "partner", "example.org", "--from", answeringAt(t, `{"client_id": "theirs", "discovery_uri": "`+discovery+`?appid=theirs"}`))
	site.WantSaid(t, entry, app.KeysURL+"?appid=theirs")

	const adfs = "http://adfs.test/adfs/services/trust"
	s.Start(t, entry+fmt.Sprintf("  - {name: adfs, issuer: %q, jwks_url: %q, audiences: [%s], domains: [example.com]}\n", adfs, app.KeysURL, sandbox.Audience))
	const carol = "carol@example.org"
	site.RunCases(t, s, []site.Case{
		{Name: "ours"},
		{Name: "theirs", User: carol, Authn: e{"aud": "theirs"}, SignAuthn: app.Sign, Recorded: func(r auditlog.Entry) bool { return r.IdentityProvider == "example.org" }},
		{Name: "their key for our entry", SignAuthn: app.Sign, Status: 401, Code: protocol.AuthnSignature},
		{Name: "our key for their entry", User: carol, Authn: e{"aud": "theirs"}, Status: 401, Code: protocol.AuthnSignature},
		{Name: "their key for both", Authn: e{"aud": []string{sandbox.Audience, "theirs"}}, SignAuthn: app.Sign, Status: 401, Code: protocol.AuthnAudience},
		{Name: "their key for neither", Authn: e{"aud": "other"}, SignAuthn: app.Sign, Status: 401, Code: protocol.AuthnAudience},
		{Name: "their entry for our user", Authn: e{"aud": "theirs"}, SignAuthn: app.Sign, Status: 403, Code: protocol.DomainNotAllowed},
		{Name: "an issuer that is only a name", Authn: e{"iss": adfs}, SignAuthn: app.Sign},
	})
}

// privateProvider publishes the key of signer over TLS, behind a firewall and a
// cache that want the right headers. Its issuer is whatever name it is called by.
func privateProvider(t *testing.T, ca *pki.Authority, signer *sandbox.Issuer) *httptest.Server {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/token":
			w.Header().Set("Content-Type", "application/json")
			site.Answering(http.StatusBadRequest, `{"error": "reached_the_provider"}`)(w, r)
		case strings.HasPrefix(r.UserAgent(), "Go-"):
			w.WriteHeader(http.StatusForbidden)
		case r.URL.Path != "/keys":
			site.Answering(http.StatusOK, strings.ReplaceAll(`{"issuer": "@", "jwks_uri": "@/keys", "authorization_endpoint": "@/authorize", "token_endpoint": "@/token"}`, "@", "https://"+r.Host))(w, r)
		case !strings.Contains(r.Header.Get("Accept"), "application/jwk-set+json"):
			w.WriteHeader(http.StatusNotAcceptable)
		case r.Header.Get("Cache-Control") != "no-cache":
			site.Answering(http.StatusOK, `{"keys": []}`)(w, r)
		default:
			site.Answering(http.StatusOK, string(signer.KeySet()))(w, r)
		}
	}))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Issue(t, "127.0.0.1", "idp.test").Certificate}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return server
}

// tunnel is a proxy that takes every CONNECT to one server.
func tunnel(t *testing.T, to *httptest.Server, used *atomic.Bool) string {
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		used.Store(r.Method == http.MethodConnect && r.Host == "idp.test:443")
		far, err := net.Dial("tcp", to.Listener.Addr().String())
		if err != nil {
			return
		}
		defer far.Close()
		near, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer near.Close()
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(far, near) }()
		_, _ = io.Copy(near, far)
	}))
	t.Cleanup(proxy.Close)
	return proxy.URL
}

func TestProviderUnderAPrivateCA(t *testing.T) {
	t.Parallel()
	type e = site.Edits
	c, ca := site.NewConsole(t, "http://ADDRESS", ""), pki.NewAuthority(t)
	signer := c.NewProvider("private", jose.ES256)
	provider := privateProvider(t, ca, signer)
	var proxied atomic.Bool
	c.Env = append(c.Env, "HTTPS_PROXY="+tunnel(t, provider, &proxied), "NO_PROXY=", "no_proxy=")
	c.Write(t, "ca.pem", "\ufeff"+strings.ReplaceAll(ca.RootPEM(), "\n", "\r\n"))
	c.Write(t, "other.pem", pki.NewAuthority(t).RootPEM())
	c.Provider = &openid.Provider{Issuer: provider.URL}
	c.Start(t, fmt.Sprintf(`  - {name: system, issuer: %[1]q, audiences: [system], domains: [example.com]}
  - {name: other, issuer: %[1]q, audiences: [other], domains: [example.com], ca_file: other.pem}
  - {name: far, issuer: "https://idp.test", audiences: [far], domains: [example.com], ca_file: ca.pem}
  - {name: own, issuer: %[1]q, audiences: [own], domains: [example.com], ca_file: ca.pem}
`, provider.URL)+strings.Replace(c.YAML(site.ConsoleSettings{}), "name: staff,", "name: staff, ca_file: ca.pem,", 1))
	site.RunCases(t, c.Site, []site.Case{
		{Name: "its CA", Provider: signer, Authn: e{"iss": provider.URL, "aud": "own"}},
		{Name: "through the proxy", Provider: signer, Authn: e{"iss": "https://idp.test", "aud": "far"}},
		{Name: "the system's CAs", Provider: signer, Authn: e{"iss": provider.URL, "aud": "system"}, Status: 503, Code: protocol.IssuerKeysUnavailable},
		{Name: "another CA", Provider: signer, Authn: e{"iss": provider.URL, "aud": "other"}, Status: 503, Code: protocol.IssuerKeysUnavailable},
	})
	if !proxied.Load() {
		t.Error("the proxy was not asked for the provider")
	}

	findings := c.Examine(t, nil)
	for name, want := range map[string]doctor.Status{"own": doctor.OK, "system": doctor.Fault, "other": doctor.Fault} {
		if !slices.ContainsFunc(findings, func(f doctor.Finding) bool {
			return strings.HasPrefix(f.Message, name+": ") && f.Status == want && strings.Contains(f.Fix, "ca_file") == (want == doctor.Fault)
		}) {
			t.Errorf("%s is not %s in %+v", name, want, findings)
		}
	}

	v := c.Stranger()
	state := v.Get(t, "/signin").Location(t).Query()["state"]
	v.ComeBack(t, url.Values{"state": state, "code": {"any"}}).Want(t, http.StatusForbidden, "reached_the_provider")

	c.Write(t, "ca.pem", "")
	c.RunFails(t, "ca_file: it is empty", "serve")
}

func TestTheDoctorSaysWhichKeysAProviderLacks(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	app := s.NewProvider("app", jose.ES256)
	s.Visitors.Divert(site.Answering(http.StatusOK, strings.Replace(string(s.Visitors.KeySet()), "[", `[{"kid": "new", "kty": "OKP"},`, 1)))
	discovery := answeringAt(t, fmt.Sprintf(`{"issuer": %q, "jwks_uri": %q}`, s.Corp.Name, app.KeysURL))
	s.Start(t, fmt.Sprintf("  - {name: all, issuer: 'https://login.test/{tenantid}/v2.0', jwks_url: %q, audiences: [a], domains: [example.org]}\n", app.KeysURL)+
		fmt.Sprintf("cse_configuration: {client_id: %s, discovery_uri: %q}\n", sandbox.Audience, discovery))
	found := fmt.Sprint(site.Complaints(s.Examine(t, nil)))
	for _, want := range []string{`the key "new" has the type (kty) "OKP"`, "the placeholder", "names the keys at " + app.KeysURL} {
		site.WantSaid(t, found, want)
	}
	testkit.Eventually(t, "the log names the key", func() bool { return strings.Contains(s.Server.Output(), "keys are skipped") })
}
