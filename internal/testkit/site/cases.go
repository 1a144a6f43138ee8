package site

import (
	"cmp"
	"maps"
	"net/http"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
)

// Edits change a good token or body.
type Edits map[string]any

// LeftOut is the value of an edit that removes the claim.
type LeftOut struct{}

// ApplyTo returns a changed copy of claims.
func (e Edits) ApplyTo(claims sandbox.Claims) sandbox.Claims {
	changed := maps.Clone(claims)
	for name, value := range e {
		if changed[name] = value; value == (LeftOut{}) {
			delete(changed, name)
		}
	}
	return changed
}

// Case is a request of Alice's, as a writer of Doc, and how it differs from
// a good one.
type Case struct {
	Name string
	// Only names one method. Most cases run on both wrap and unwrap.
	Only string
	// User takes Alice's place in both tokens, and Provider that of Corp.
	User               string
	Provider           *sandbox.Issuer
	Authn, Authz, Body Edits
	// SignAuthn and SignAuthz take the place of the issuers' signing.
	SignAuthn, SignAuthz func(sandbox.Claims) string
	// SealedPerimeter is the perimeter_id in the blob given to unwrap.
	SealedPerimeter string

	// Status and Code are those of the refusal, and zero if there is none.
	Status int
	Code   protocol.Code
	// Recorded is a further condition on the audit record.
	Recorded func(auditlog.Entry) bool
}

// Request returns the tokens and the reason.
func (c Case) Request(s *Site) sandbox.Body {
	user, provider := cmp.Or(c.User, Alice), cmp.Or(c.Provider, s.Corp)
	if c.SignAuthn == nil {
		c.SignAuthn = provider.Sign
	}
	if c.SignAuthz == nil {
		c.SignAuthz = s.Drive.Sign
	}
	return sandbox.Body{
		"authentication": c.SignAuthn(c.Authn.ApplyTo(provider.Identity(user))),
		"authorization":  c.SignAuthz(c.Authz.ApplyTo(s.Drive.Authorization(s.URL, user, token.RoleWriter, Doc))),
		"reason":         "test",
	}
}

// RunCases sends each case to wrap and to unwrap, and checks the reply and
// the one record that it must leave.
func RunCases(t *testing.T, s *Site, cases []Case) {
	t.Helper()
	type attempt struct {
		Case
		method string
		reply  sandbox.Reply
	}
	var attempts []attempt
	blobs := map[string][]byte{}
	for _, c := range cases {
		if blobs[c.SealedPerimeter] == nil {
			sealer := Case{Authn: Edits{"groups": []string{"finance"}}, Authz: Edits{"perimeter_id": c.SealedPerimeter}}
			reply := s.MustPost(t, "wrap", sealer.Request(s).With("key", DataKey))
			WantAllowed(t, reply)
			blobs[c.SealedPerimeter] = reply.WrappedKey
		}
		for method, body := range map[string]sandbox.Body{
			"wrap":   c.Request(s).With("key", DataKey),
			"unwrap": c.Request(s).With("wrapped_key", blobs[c.SealedPerimeter]),
		} {
			if cmp.Or(c.Only, method) == method {
				attempts = append(attempts, attempt{c, method, s.MustPost(t, method, c.Body.ApplyTo(body))})
			}
		}
	}
	records := RecordsByRequest(t, s)
	for _, a := range attempts {
		t.Run(a.method+"/"+a.Name, func(t *testing.T) {
			outcome := audit.Allowed
			switch {
			case a.Status == http.StatusServiceUnavailable:
				outcome = audit.Failed
				WantRefused(t, a.reply, a.Status, a.Code)
			case a.Status != 0:
				outcome = audit.Refused
				WantRefused(t, a.reply, a.Status, a.Code)
			case a.method == "unwrap":
				WantKey(t, a.reply, DataKey)
			default:
				if WantAllowed(t, a.reply); len(a.reply.WrappedKey) <= len(DataKey) {
					t.Errorf("the reply has no blob: %s", a.reply.Text)
				}
			}
			got := records[a.reply.RequestID()]
			if string(got.Operation) != a.method || got.Outcome != outcome || got.Refusal != a.Code {
				t.Errorf("the record is %+v, want the outcome %s %s", got.Record, outcome, a.Code)
			}
			if a.Status == 0 && (got.User == "" || got.ResourceName == "" || got.KeyVersion != 1) || a.Recorded != nil && !a.Recorded(got) {
				t.Errorf("the record is %+v", got.Record)
			}
		})
	}
}

// SignerWith returns a function that signs claims with key, under header.
func SignerWith(t *testing.T, key jose.JSONWebKey, header map[jose.HeaderKey]any) func(sandbox.Claims) string {
	t.Helper()
	return func(c sandbox.Claims) string { return sandbox.SignPayload(key, ClaimsJSON(t, c), header) }
}
