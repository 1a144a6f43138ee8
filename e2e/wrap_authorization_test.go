package e2e

import (
	"slices"
	"testing"

	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit/site"
)

const stepRules = `perimeters:
  - name: finance-only
    when: perimeter_id == "finance"
    require: '"finance" in authn.?groups.orValue([])'
  - name: no-mallory
    require: user != "mallory@example.com"
  - name: trial
    require: '!has(authz.trial)'
    mode: log
  - name: broken-trial
    when: has(authz.broken)
    require: authn.absent == 1
    mode: log
  - name: clearance
    when: has(authz.classified)
    require: authn.clearance >= 2
  - name: read-only
    require: '!has(authn.read_only)'
    operations: [wrap]
  - name: inputs
    when: has(authn.probe)
    require: >-
      operation in ["wrap", "unwrap"] && guest && app == "drive" && identity_provider == "visitors" &&
      resource_name.endsWith("/doc") && client_ip == "127.0.0.1" && now > timestamp("2020-01-01T00:00:00Z")
`

func TestEveryStepOfGooglesGuide(t *testing.T) {
	t.Parallel()
	s := site.Start(t, stepRules)
	type e = site.Edits
	const guest = "gus@partner.example"
	isGuest := func(r auditlog.Entry) bool { return r.Guest && r.User == guest && r.IdentityProvider == "visitors" }
	delegated := e{"delegated_to": "Kiosk", "resource_name": site.Doc}
	inFinance, finance := e{"groups": []string{"staff", "finance"}}, e{"perimeter_id": "finance"}

	site.RunCases(t, s, []site.Case{
		{Name: "good", Recorded: func(r auditlog.Entry) bool {
			return r.User == site.Alice && r.ResourceName == site.Doc && r.Reason == "test" && r.App == "drive" && r.Role == "writer" &&
				r.IdentityProvider == "corp" && r.AuthorizedUser == "" && !r.Guest && r.ClientIP.String() == "127.0.0.1" && !r.Time.IsZero()
		}},
		{Name: "no authentication", Body: e{"authentication": site.LeftOut{}}, Status: 400, Code: protocol.FieldMissing, Recorded: func(r auditlog.Entry) bool { return r.User == site.Alice && r.ResourceName == site.Doc }},
		{Name: "no authorization", Body: e{"authorization": ""}, Status: 400, Code: protocol.FieldMissing, Recorded: func(r auditlog.Entry) bool { return r.User == site.Alice }},

		{Name: "same user in another case", Authn: e{"email": "ALICE@example.com"}, Authz: e{"email": "Alice@EXAMPLE.com"}},
		{Name: "another user", Authz: e{"email": site.Bob}, Status: 403, Code: protocol.UserMismatch, Recorded: func(r auditlog.Entry) bool { return r.User == site.Alice && r.AuthorizedUser == site.Bob }},
		{Name: "Kelvin sign for k", User: "kim@example.com", Authn: e{"email": "\u212aim@example.com"}, Status: 403, Code: protocol.UserMismatch},
		{Name: "long s for s", User: "sam@example.com", Authz: e{"email": "\u017fam@example.com"}, Status: 403, Code: protocol.UserMismatch},

		{Name: "google_email in place of email", Authn: e{"email": "a.l@corp.example", "google_email": "Alice@example.com"}, Recorded: func(r auditlog.Entry) bool { return r.User == site.Alice }},
		{Name: "google_email alone", Authn: e{"email": site.LeftOut{}, "google_email": site.Alice}},
		{Name: "google_email null", Authn: e{"google_email": nil}},
		{Name: "google_email of another", Authn: e{"google_email": site.Bob}, Status: 403, Code: protocol.UserMismatch},
		{Name: "google_email empty", Authn: e{"google_email": ""}, Status: 401, Code: protocol.AuthnClaim},

		{Name: "our provider for another domain", User: guest, Status: 403, Code: protocol.DomainNotAllowed},
		{Name: "guest provider for our domain", Provider: s.Visitors, Status: 403, Code: protocol.DomainNotAllowed},
		{Name: "guest provider for our domain by google_email", Provider: s.Visitors, Authn: e{"email": guest, "google_email": site.Alice}, Status: 403, Code: protocol.DomainNotAllowed},

		{Name: "email_type google", Authz: e{"email_type": "google"}},
		{Name: "email_type null", Authz: e{"email_type": nil}},
		{Name: "email_type unknown", Authz: e{"email_type": "robot"}, Status: 403, Code: protocol.EmailTypeUnknown},
		{Name: "email_type empty", Authz: e{"email_type": ""}, Status: 403, Code: protocol.EmailTypeUnknown},
		{Name: "email_type unknown for a guest", User: guest, Provider: s.Visitors, Authz: e{"email_type": "robot"}, Status: 403, Code: protocol.EmailTypeUnknown},
		{Name: "visitor", User: guest, Provider: s.Visitors, Authz: e{"email_type": "google-visitor"}, Recorded: isGuest},
		{Name: "customer-idp guest", User: guest, Provider: s.Visitors, Authz: e{"email_type": "customer-idp"}, Recorded: isGuest},
		{Name: "guest with a Google Account", User: guest, Provider: s.Visitors, Recorded: isGuest},
		{Name: "visitor through our provider", Authz: e{"email_type": "google-visitor"}, Status: 403, Code: protocol.GuestNotAllowed, Recorded: func(r auditlog.Entry) bool { return r.Guest && r.EmailType == "google-visitor" }},
		{Name: "customer-idp through our provider", Authz: e{"email_type": "customer-idp"}, Status: 403, Code: protocol.GuestNotAllowed, Recorded: func(r auditlog.Entry) bool { return r.Guest }},

		{Name: "delegated", Authn: delegated, Authz: e{"delegated_to": "kIOSK"}, Recorded: func(r auditlog.Entry) bool { return r.DelegatedTo == "Kiosk" }},
		{Name: "delegated to another", Authn: delegated, Authz: e{"delegated_to": "tablet"}, Status: 403, Code: protocol.DelegationMismatch},
		{Name: "delegated under Unicode folding", Authn: delegated, Authz: e{"delegated_to": "\u212aiosk"}, Status: 403, Code: protocol.DelegationMismatch},
		{Name: "delegated without Google's word", Authn: delegated, Status: 403, Code: protocol.DelegationMismatch},
		{Name: "delegated for another resource", Authn: e{"delegated_to": "kiosk", "resource_name": site.Doc + "2"}, Authz: e{"delegated_to": "kiosk"}, Status: 403, Code: protocol.DelegationMismatch},
		{Name: "delegated for no resource", Authn: e{"delegated_to": "kiosk"}, Authz: e{"delegated_to": "kiosk"}, Status: 401, Code: protocol.AuthnClaim},
		{Name: "delegated to nobody", Authn: e{"delegated_to": "", "resource_name": site.Doc}, Status: 401, Code: protocol.AuthnClaim},

		{Name: "upgrader", Only: "wrap", Authz: e{"role": "upgrader"}},
		{Name: "upgrader", Only: "unwrap", Authz: e{"role": "upgrader"}, Status: 403, Code: protocol.RoleNotAllowed},
		{Name: "reader", Only: "unwrap", Authz: e{"role": "reader"}},
		{Name: "reader", Only: "wrap", Authz: e{"role": "reader"}, Status: 403, Code: protocol.RoleNotAllowed},
		{Name: "migrator", Authz: e{"role": "migrator"}, Status: 403, Code: protocol.RoleNotAllowed},
		{Name: "verifier", Authz: e{"role": "verifier"}, Status: 403, Code: protocol.RoleNotAllowed},
		{Name: "signer", Authz: e{"role": "signer"}, Status: 403, Code: protocol.RoleNotAllowed},
		{Name: "decrypter", Authz: e{"role": "decrypter"}, Status: 403, Code: protocol.RoleNotAllowed},
		{Name: "role in capitals", Authz: e{"role": "WRITER"}, Status: 403, Code: protocol.RoleNotAllowed},
		{Name: "role empty", Authz: e{"role": ""}, Status: 403, Code: protocol.RoleNotAllowed},
		{Name: "role missing", Authz: e{"role": site.LeftOut{}}, Status: 403, Code: protocol.RoleNotAllowed},

		{Name: "kacls_url with a slash", Authz: e{"kacls_url": s.URL + "/"}},
		{Name: "kacls_url of a relay", Authz: e{"kacls_url": "https://relay.example/v1"}, Status: 403, Code: protocol.URLMismatch},
		{Name: "kacls_url longer", Authz: e{"kacls_url": s.URL + "0"}, Status: 403, Code: protocol.URLMismatch},
		{Name: "kacls_url shorter", Authz: e{"kacls_url": "http://" + s.Address}, Status: 403, Code: protocol.URLMismatch},
		{Name: "kacls_url empty", Authz: e{"kacls_url": ""}, Status: 401, Code: protocol.AuthzClaim},
		{Name: "kacls_url missing", Authz: e{"kacls_url": site.LeftOut{}}, Status: 401, Code: protocol.AuthzClaim},

		{Name: "our owner domain", Authz: e{"kacls_owner_domain": "Example.COM"}},
		{Name: "another owner domain", Authz: e{"kacls_owner_domain": "partner.example"}, Status: 403, Code: protocol.OwnerMismatch},
		{Name: "empty owner domain", Authz: e{"kacls_owner_domain": ""}, Status: 403, Code: protocol.OwnerMismatch},

		{Name: "someone else's blob", Only: "unwrap", User: site.Bob},
		{Name: "another resource", Only: "unwrap", Authz: e{"resource_name": site.Doc + "2"}, Status: 403, Code: protocol.ResourceMismatch},
		{Name: "resource in another case", Only: "unwrap", Authz: e{"resource_name": "//googleapis.com/drive/files/DOC"}, Status: 403, Code: protocol.ResourceMismatch},
		{Name: "resource empty", Authz: e{"resource_name": ""}, Status: 401, Code: protocol.AuthzClaim},
		{Name: "resource missing", Authz: e{"resource_name": site.LeftOut{}}, Status: 401, Code: protocol.AuthzClaim},

		{Name: "inside the perimeter", Authn: inFinance, Authz: finance, SealedPerimeter: "finance", Recorded: func(r auditlog.Entry) bool { return r.PerimeterID == "finance" }},
		{Name: "outside the perimeter", Authz: finance, SealedPerimeter: "finance", Status: 403, Code: protocol.PerimeterDenied, Recorded: recordedRules("finance-only")},
		{Name: "moved out of the sealed perimeter", Only: "unwrap", SealedPerimeter: "finance", Status: 403, Code: protocol.PerimeterDenied, Recorded: func(r auditlog.Entry) bool { return r.PerimeterID == "finance" }},
		{Name: "moved, and inside the sealed perimeter", Only: "unwrap", Authn: inFinance, Authz: e{"perimeter_id": "other"}, SealedPerimeter: "finance"},
		{Name: "blocked user", User: "Mallory@example.com", Status: 403, Code: protocol.PerimeterDenied, Recorded: recordedRules("no-mallory")},
		{Name: "log mode", Authz: e{"trial": true}, Recorded: recordedRules("", "trial")},
		{Name: "log mode beside a refusal", User: "mallory@example.com", Authz: e{"trial": true}, Status: 403, Code: protocol.PerimeterDenied, Recorded: recordedRules("no-mallory", "trial")},
		{Name: "log mode that cannot be evaluated", Authz: e{"broken": true}, Recorded: recordedRules("", "broken-trial")},
		{Name: "rule that holds", Authn: e{"clearance": 2}, Authz: e{"classified": true}, Recorded: recordedRules("")},
		{Name: "rule that cannot be evaluated", Authz: e{"classified": true}, Status: 403, Code: protocol.PerimeterError, Recorded: recordedRules("clearance")},
		{Name: "rule for wrap alone", Only: "wrap", Authn: e{"read_only": true}, Status: 403, Code: protocol.PerimeterDenied},
		{Name: "rule for wrap alone", Only: "unwrap", Authn: e{"read_only": true}},
		{Name: "rules see the request", User: guest, Provider: s.Visitors, Authn: e{"probe": true}},
		{Name: "rules see that alice is no guest", Authn: e{"probe": true}, Status: 403, Code: protocol.PerimeterDenied, Recorded: recordedRules("inputs")},
	})
	s.WantLogVerifies(t)
}

func recordedRules(refusedBy string, wouldRefuse ...string) func(auditlog.Entry) bool {
	return func(e auditlog.Entry) bool { return e.Rule == refusedBy && slices.Equal(e.WouldRefuse, wouldRefuse) }
}
