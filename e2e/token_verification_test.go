package e2e

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit/site"
)

// tokenFault is a change that must fare alike in either token.
type tokenFault struct {
	name  string
	edits site.Edits
	sign  func(sandbox.Claims) string
	// refusal is the code without the token's name, or empty if the token is good.
	refusal string
}

func tokenFaults(t *testing.T, own, other *sandbox.Issuer, audience string) []tokenFault {
	t.Helper()
	type e = site.Edits
	type header = map[jose.HeaderKey]any
	now, key, encode := time.Now().Unix(), own.Key(), base64.RawURLEncoding.EncodeToString
	impostor := sandbox.NewKey(jose.ES256)
	impostor.KeyID = key.KeyID
	unnamed := key
	unnamed.KeyID = ""
	prefixed := func(members string) func(sandbox.Claims) string {
		return func(c sandbox.Claims) string {
			return sandbox.SignPayload(key, append([]byte("{"+members+","), site.ClaimsJSON(t, c)[1:]...), nil)
		}
	}
	return []tokenFault{
		{name: "unknown claims", edits: e{"new": e{"a": []int{1}}, "nbf": nil}},
		{name: "no kid", sign: site.SignerWith(t, unnamed, nil)},
		{name: "not a JWT", sign: func(sandbox.Claims) string { return "a.b.c" }, refusal: "malformed"},
		{name: "alg none", sign: func(c sandbox.Claims) string {
			return encode([]byte(`{"alg":"none"}`)) + "." + encode(site.ClaimsJSON(t, c)) + "."
		}, refusal: "malformed"},
		{name: "HS256", sign: site.SignerWith(t, jose.JSONWebKey{Key: own.KeySet(), KeyID: key.KeyID, Algorithm: "HS256"}, nil), refusal: "malformed"},
		{name: "jku and x5u, which are ignored", sign: site.SignerWith(t, key, header{"jku": other.KeysURL, "x5u": other.KeysURL})},
		{name: "jwk, which is ignored", sign: site.SignerWith(t, key, header{"jwk": impostor.Public()})},
		{name: "signed by the key at its jku", sign: site.SignerWith(t, other.Key(), header{"jku": other.KeysURL}), refusal: "signature"},
		{name: "signed by the key in its jwk", sign: site.SignerWith(t, impostor, header{"jwk": impostor.Public()}), refusal: "signature"},
		{name: "crit", sign: site.SignerWith(t, key, header{"crit": []string{"exp"}}), refusal: "malformed"},
		{name: "b64", sign: site.SignerWith(t, key, header{"b64": true}), refusal: "malformed"},
		{name: "claims null", sign: func(sandbox.Claims) string { return sandbox.SignPayload(key, []byte("null"), nil) }, refusal: "malformed"},
		{name: "email repeated", sign: prefixed(`"email":"bob@example.com"`), refusal: "malformed"},
		{name: "email repeated in escapes", sign: prefixed(`"\u0065mail":"bob@example.com"`), refusal: "malformed"},
		{name: "invalid UTF-8", sign: prefixed("\"name\":\"\xff\""), refusal: "malformed"},

		{name: "unknown issuer", edits: e{"iss": own.Name + "x"}, refusal: "issuer"},
		{name: "no issuer", edits: e{"iss": site.LeftOut{}}, refusal: "issuer"},
		{name: "another trusted issuer's key", sign: other.Sign, refusal: "signature"},
		{name: "another key under the same kid", sign: site.SignerWith(t, impostor, nil), refusal: "signature"},
		{name: "claims changed after signing", sign: func(c sandbox.Claims) string {
			parts := strings.Split(own.Sign(c.With("email", site.Bob)), ".")
			return parts[0] + "." + encode(site.ClaimsJSON(t, c)) + "." + parts[2]
		}, refusal: "signature"},

		{name: "aud as an array", edits: e{"aud": []string{"other", audience}}},
		{name: "another aud", edits: e{"aud": "other"}, refusal: "audience"},
		{name: "no aud", edits: e{"aud": site.LeftOut{}}, refusal: "audience"},
		{name: "aud holding a number", edits: e{"aud": []any{audience, 1}}, refusal: "audience"},

		{name: "times as strings", edits: e{"iat": strconv.FormatInt(now, 10), "exp": strconv.FormatInt(now+3600, 10)}},
		{name: "no iat", edits: e{"iat": site.LeftOut{}}},
		{name: "iat a little ahead", edits: e{"iat": now + 30, "nbf": now + 30}},
		{name: "expired within the leeway", edits: e{"exp": now - 1}},
		{name: "expired", edits: e{"exp": now - 301}, refusal: "expired"},
		{name: "exp zero", edits: e{"exp": 0}, refusal: "expired"},
		{name: "iat far ahead", edits: e{"iat": now + 1800}, refusal: "not_yet_valid"},
		{name: "nbf far ahead", edits: e{"nbf": now + 1800}, refusal: "not_yet_valid"},
		{name: "no exp", edits: e{"exp": site.LeftOut{}}, refusal: "claim"},
		{name: "exp NaN", edits: e{"exp": "NaN"}, refusal: "claim"},
		{name: "exp in milliseconds", edits: e{"exp": now * 1000}, refusal: "claim"},
		{name: "iat negative", edits: e{"iat": -1}, refusal: "claim"},

		{name: "no email", edits: e{"email": site.LeftOut{}, "upn": site.Alice, "preferred_username": site.Alice}, refusal: "claim"},
		{name: "email empty", edits: e{"email": ""}, refusal: "claim"},
		{name: "email with two domains", edits: e{"email": "a@b.example@example.com"}, refusal: "claim"},
		{name: "EMAIL for email", edits: e{"email": site.LeftOut{}, "EMAIL": site.Alice}, refusal: "claim"},
		{name: "EMAIL beside email", edits: e{"EMAIL": site.Bob}},
		{name: "delegated_to a number", edits: e{"delegated_to": 1}, refusal: "claim"},
	}
}

func TestBothTokensAreVerified(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "clock_leeway: 5m\n")
	type e = site.Edits
	good := s.Tokens(site.Alice, token.RoleWriter, site.Doc)
	cases := []site.Case{
		{Name: "tokens swapped", Body: e{"authentication": good["authorization"], "authorization": good["authentication"]}, Status: 401, Code: protocol.AuthnIssuer, Recorded: func(r auditlog.Entry) bool { return r.User == "" && r.ResourceName == "" }},
		{Name: "a grant from the provider", Authz: e{"iss": s.Corp.Name}, SignAuthz: s.Corp.Sign, Status: 401, Code: protocol.AuthzIssuer},
		{Name: "an identity from Google", Authn: e{"iss": s.Drive.Name}, SignAuthn: s.Drive.Sign, Status: 401, Code: protocol.AuthnIssuer},
		{Name: "both addresses empty", Authn: e{"email": ""}, Authz: e{"email": ""}, Status: 401, Code: protocol.AuthnClaim},
		{Name: "perimeter_id a number", Authz: e{"perimeter_id": 1}, Status: 401, Code: protocol.AuthzClaim},
		{Name: "perimeter_id missing", Authz: e{"perimeter_id": site.LeftOut{}}},
		{Name: "email_verified true", Authn: e{"email_verified": true}},
		{Name: "email_verified true as a string", Authn: e{"email_verified": "true"}},
		{Name: "email_verified as ADFS spells it", Authn: e{"email_verified": "True"}},
		{Name: "email_verified zero", Authn: e{"email_verified": 0}, Status: 401, Code: protocol.AuthnClaim},
		{Name: "email_verified false", Authn: e{"email_verified": false}, Status: 401, Code: protocol.AuthnClaim},
		{Name: "email_verified false as a string", Authn: e{"email_verified": "false"}, Status: 401, Code: protocol.AuthnClaim},
		{Name: "email_verified an array", Authn: e{"email_verified": []bool{true}}, Status: 401, Code: protocol.AuthnClaim},
	}
	add := func(field string, f tokenFault, c site.Case) {
		if c.Name = field + " " + f.name; f.refusal != "" {
			c.Status, c.Code = 401, protocol.Code(field+"_"+f.refusal)
		}
		cases = append(cases, c)
	}
	for _, f := range tokenFaults(t, s.Corp, s.Visitors, sandbox.Audience) {
		add("authentication", f, site.Case{Authn: f.edits, SignAuthn: f.sign})
	}
	for _, f := range tokenFaults(t, s.Drive, s.Gmail, token.AuthorizationAudience) {
		add("authorization", f, site.Case{Authz: f.edits, SignAuthz: f.sign})
	}
	site.RunCases(t, s, cases)

	reply := s.MustPost(t, "wrap", site.Case{Authn: e{"email": site.LeftOut{}, "upn": site.Alice}}.Request(s))
	if !bytes.Contains(reply.Text, []byte("missing the claim email")) {
		t.Errorf("the error does not say that email is missing: %s", reply.Text)
	}
}

func TestProvidersVouchWithinTheirBounds(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	type e = site.Edits
	shared, partner := s.NewProvider("shared", jose.ES256), s.NewProvider("partner", jose.ES256)
	s.Write(t, "partner.json", "\ufeff"+string(partner.KeySet())+"\r\n")
	config := s.Config(s.URL) + fmt.Sprintf(`  - {name: staff, issuer: %[1]q, jwks_url: %[2]q, audiences: [web, mobile], domains: [Example.com], email_claim: upn}
  - {name: contractors, issuer: %[1]q, jwks_url: %[2]q, audiences: [contractors], domains: [contractor.example], guests: true}
  - {name: partner, issuer: %[3]q, jwks_file: partner.json, audiences: [%[4]s], domains: [partner.example]}
`, shared.Name, shared.KeysURL, partner.Name, sandbox.Audience)
	s.Write(t, "kacls.yaml", strings.Replace(config, "workspace_domains: [", "workspace_domains: [unnamed.example, ", 1))
	s.Run(t, "keys", "init")
	s.Serve(t)

	by := func(name string) func(auditlog.Entry) bool {
		return func(r auditlog.Entry) bool { return r.IdentityProvider == name }
	}
	const carl, pat = "carl@contractor.example", "pat@partner.example"
	visitor := e{"email_type": "customer-idp"}
	site.RunCases(t, s, []site.Case{
		{Name: "email_claim", Provider: shared, Authn: e{"aud": "web", "upn": site.Alice, "email": site.Bob}, Recorded: by("staff")},
		{Name: "second audience", Provider: shared, Authn: e{"aud": "mobile", "upn": site.Alice}, Recorded: by("staff")},
		{Name: "email_claim missing", Provider: shared, Authn: e{"aud": "web"}, Status: 401, Code: protocol.AuthnClaim},
		{Name: "google_email before email_claim", Provider: shared, Authn: e{"aud": "web", "upn": site.Bob, "google_email": site.Alice}},
		{Name: "second provider of an issuer", Provider: shared, User: carl, Authn: e{"aud": "contractors"}, Authz: visitor, Recorded: by("contractors")},
		{Name: "second provider for the first's domain", Provider: shared, Authn: e{"aud": "contractors"}, Status: 403, Code: protocol.DomainNotAllowed},
		{Name: "first provider for a guest", Provider: shared, Authn: e{"aud": "web", "upn": site.Alice}, Authz: visitor, Status: 403, Code: protocol.GuestNotAllowed},
		{Name: "audiences of both providers", Provider: shared, User: carl, Authn: e{"aud": []string{"web", "contractors"}}, Status: 401, Code: protocol.AuthnAudience},
		{Name: "audience of another issuer", Provider: shared, Status: 401, Code: protocol.AuthnAudience},
		{Name: "jwks_file", Provider: partner, User: pat, Recorded: by("partner")},
		{Name: "partner for our address", Provider: partner, Status: 403, Code: protocol.DomainNotAllowed},
		{Name: "partner for a subdomain", Provider: partner, User: "pat@sub.partner.example", Status: 403, Code: protocol.DomainNotAllowed},
		{Name: "wildcard for a partner's domain", Provider: s.Visitors, User: pat, Status: 403, Code: protocol.DomainNotAllowed},
		{Name: "wildcard for a Workspace domain that no provider names", Provider: s.Visitors, User: "una@unnamed.example", Status: 403, Code: protocol.DomainNotAllowed},
	})
	if partner.Fetches() != 0 {
		t.Error("keys given in a file were fetched")
	}
}

func TestEverySpellingOfTheServiceURL(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Write(t, "kacls.yaml", s.Config("https://LocalHost:443/v1/")+"listen: "+s.Address+"\ntls: {proxy: true}\n")
	s.Run(t, "keys", "init")
	s.Serve(t)
	for url, same := range map[string]bool{
		"https://localhost/v1": true, "https://LOCALHOST/v1": true, "https://localhost:443/v1/": true,
		"http://localhost/v1": false, "https://localhost:444/v1": false, "https://localhost/V1": false,
		"https://localhost/v1?x": false, "https://a@localhost/v1": false, "https://localho\u017ft/v1": false,
	} {
		t.Run(url, func(t *testing.T) {
			body := site.Case{Authz: site.Edits{"kacls_url": url}}.Request(s)
			if reply := s.MustPost(t, "wrap", body.With("key", site.DataKey)); same {
				site.WantKey(t, s.MustPost(t, "unwrap", body.With("wrapped_key", reply.WrappedKey)), site.DataKey)
			} else {
				site.WantRefused(t, reply, 403, protocol.URLMismatch)
			}
		})
	}
}
