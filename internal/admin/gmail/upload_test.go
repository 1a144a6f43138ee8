package gmail_test

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"

	"kacls/internal/admin/gmail"
	"kacls/internal/testkit/gmailtest"
)

type fault = gmailtest.Fault

func (s *site) access(google *gmailtest.Server) gmail.Access {
	return gmail.Access{Endpoint: google.URL, Credentials: s.Write("account.json", google.Credentials)}
}

func (s *site) upload(google *gmailtest.Server, o gmail.UploadOptions) outcome {
	o.Folder, o.Access = s.Path(cmp.Or(o.Folder, "out")), s.access(google)
	return s.run(func(b gmail.Batch) error { return b.Upload(s.t.Context(), o) })
}

// identity names the certificates that sign and encrypt.
func identity(m *gmailtest.Mailbox) string {
	names := map[string]string{}
	for _, pair := range m.KeyPairs {
		names[pair.ID] = pair.Leaf.Subject.CommonName
	}
	switch {
	case m.Identity == nil:
		return "none"
	case m.Identity.Separate != nil:
		return names[m.Identity.Separate.Signing] + "+" + names[m.Identity.Separate.Encryption]
	}
	return names[m.Identity.Primary]
}

func want(t *testing.T, m *gmailtest.Mailbox, writes int, certificates string) {
	t.Helper()
	if m.Writes != writes || identity(m) != certificates {
		t.Fatalf("got %d writes and the identity %s, want %d and %s", m.Writes, identity(m), writes, certificates)
	}
}

func TestUploadThroughARenewal(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	google := gmailtest.NewServer(t, s.Read("root.pem"), alice)
	const names = "email:" + alice
	s.Write("in/1.pem", s.Bundle("old", certificate{Names: names, From: -900, To: -500}))
	s.Write("in/2.pem", s.Bundle("sign", certificate{Key: 1, Names: names, From: -8, Usage: "digitalSignature"}))
	s.Write("in/3.pem", s.Bundle("encrypt", certificate{Key: 2, Names: names, From: -9, Usage: "keyEncipherment"}))
	s.wrap(gmail.WrapOptions{AllowExpired: true}).succeeds().says("in/3.pem: wrote out/alice@", "in/2.pem: wrote out/2/", "in/1.pem: wrote out/3/")

	s.upload(google, gmail.UploadOptions{DryRun: true}).succeeds().says("would create a key pair", "would set the identity to sign with out/2/")
	want(t, google.Mailbox(alice), 0, "none")
	for range 2 {
		s.upload(google, gmail.UploadOptions{}).succeeds()
		want(t, google.Mailbox(alice), 4, "sign+encrypt")
	}
	if got := google.Mailbox(alice).KeyPairs[1].Metadata[0].KACLS; got.URI != "http://127.0.0.1:1/v1" || got.Data != s.wrapped("out/"+alice+".wrap") {
		t.Errorf("Gmail has %+v", got)
	}

	s.Write("in/4.pem", s.Bundle("new", certificate{Names: names}))
	s.wrap(gmail.WrapOptions{AllowExpired: true}).succeeds()
	s.upload(google, gmail.UploadOptions{}).succeeds().says("add --replace-identity")
	s.upload(google, gmail.UploadOptions{ReplaceIdentity: true, DryRun: true}).succeeds()
	want(t, google.Mailbox(alice), 5, "sign+encrypt")
	s.upload(google, gmail.UploadOptions{ReplaceIdentity: true}).succeeds()
	want(t, google.Mailbox(alice), 6, "new")

	// Without its newest key, the identity must not fall back to older ones.
	chain := s.Read("out/4/" + alice + ".p7pem")
	check(t, os.Remove(s.Path("out/4/"+alice+".p7pem")))
	s.upload(google, gmail.UploadOptions{ReplaceIdentity: true}).says("there is no out/4/", "identity not set", "error: 1 failed")
	want(t, google.Mailbox(alice), 6, "new")
	s.Write("out/4/"+alice+".p7pem", chain)

	google.Mailbox(alice).KeyPairs[3].State = "disabled"
	s.upload(google, gmail.UploadOptions{ReplaceIdentity: true}).succeeds().says("stays disabled")
	want(t, google.Mailbox(alice), 7, "sign+encrypt")

	// A list without kaclsData still leads to no second copy.
	for _, pair := range google.Mailbox(alice).KeyPairs {
		pair.Metadata[0].KACLS.Data = ""
	}
	s.upload(google, gmail.UploadOptions{}).succeeds()
	want(t, google.Mailbox(alice), 7, "sign+encrypt")
}

func TestUploadSurvivesFaults(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Write("in/a.pem", s.Bundle("a", certificate{Names: "email:" + alice}))
	s.wrap(gmail.WrapOptions{}).succeeds()
	for _, f := range []fault{
		{Method: "POST", Path: "/token", Status: 503},
		{Method: "GET", Path: "keypairs", Status: 429},
		{Method: "POST", Path: "keypairs", Status: 403, Reason: "userRateLimitExceeded"},
		{Method: "POST", Path: "keypairs", Status: 504, Late: true},
		{Method: "POST", Path: "identities", Status: 500},
		{Method: "POST", Path: "identities", Status: 502, Late: true},
		{Method: "POST", Path: "keypairs", Late: true},
	} {
		google := gmailtest.NewServer(t, s.Read("root.pem"), alice)
		f.Times, f.RetryAfter = 1, "0"
		google.Fail(&f)
		s.upload(google, gmail.UploadOptions{}).succeeds().says("trying again")
		want(t, google.Mailbox(alice), 2, "a")
	}

	// The reply is lost and the run ends; the next finds the key pair.
	google := gmailtest.NewServer(t, s.Read("root.pem"), alice)
	google.Fail(&fault{Method: "POST", Path: "keypairs", Times: 1, Late: true, Status: 503, RetryAfter: "86400"})
	s.upload(google, gmail.UploadOptions{}).says("gave up, as the wait would be 24h", "error: 1 failed")
	s.upload(google, gmail.UploadOptions{}).succeeds().says("already key pair")
	want(t, google.Mailbox(alice), 2, "a")

	google = gmailtest.NewServer(t, s.Read("root.pem"), alice)
	check(t, s.d.Close())
	s.upload(google, gmail.UploadOptions{}).says("the audit log cannot be written")
	want(t, google.Mailbox(alice), 0, "none")
}

func TestUploadNamesWhatFails(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for i, user := range []string{"a", "b", "c", "d", "e", "f", "g"} {
		s.Write("in/"+user+".pem", s.Bundle(user, certificate{Key: i % 2, Names: "email:" + user + "@example.com"}))
	}
	s.wrap(gmail.WrapOptions{}).succeeds()
	google := gmailtest.NewServer(t, s.Read("root.pem"), "b@example.com", "c@example.com", "d@example.com", "e@example.com", "f@example.com", "g@example.com")

	google.Fail(&fault{Method: "POST", Path: "/token", Times: 100, Status: 500, RetryAfter: "0"})
	s.upload(google, gmail.UploadOptions{}).says("c@example.com: failed: gave up after 7 attempts", "error: stopped at 3 of 7")

	file := func(user, extension string) string { return fmt.Sprintf("out/%s@example.com.%s", user, extension) }
	s.Write(file("c", "wrap"), s.Read(file("e", "wrap")))
	s.Write(file("d", "p7pem"), s.Read(file("e", "p7pem")))
	s.Write(file("e", "wrap"), strings.Replace(s.Read(file("e", "wrap")), "/v1", "/v2", 1))
	google.Fail(&fault{Method: "POST", Path: "b@example.com/settings/cse/keypairs", Times: 1, Status: 400, Reason: "No\x1b"})
	s.upload(google, gmail.UploadOptions{}).says(
		`a@example.com.wrap: failed: signing in as the user: 400 "invalid_grant"`,
		`b@example.com.wrap: failed: the Gmail API answered 400 "No\x1b"`,
		"c@example.com.wrap: failed: the key is wrapped for [e@example.com]",
		"d@example.com.p7pem: no certificate in it is for the wrapped key",
		"e@example.com.wrap: failed: kacls_url is", "error: 5 failed")
	for _, user := range []string{"b", "c", "d", "e"} {
		want(t, google.Mailbox(user+"@example.com"), 0, "none")
	}
	want(t, google.Mailbox("g@example.com"), 2, "g")

	google.Credentials = strings.Replace(google.Credentials, "service_account", "authorized_user", 1)
	s.upload(google, gmail.UploadOptions{}).says("error: account.json is not the JSON key of a service account")
}

func TestARevokedOlderKeyIsUploadedForOldMail(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	google := gmailtest.NewServer(t, s.Read("root.pem"), alice, bob)
	google.Revoked = []string{"old", "newest"}
	s.Write("in/1.pem", s.Bundle("old", certificate{Names: "email:" + alice, From: -90}))
	s.Write("in/2.pem", s.Bundle("new", certificate{Key: 1, Names: "email:" + alice}))
	s.wrap(gmail.WrapOptions{}).succeeds()
	s.upload(google, gmail.UploadOptions{}).succeeds().says("out/2/alice@example.com.wrap: warning: ", "for old mail alone")
	s.upload(google, gmail.UploadOptions{}).succeeds()
	want(t, google.Mailbox(alice), 3, "new")

	// Validation is not waived for a key that new mail would use.
	s.Write("in/3.pem", s.Bundle("newest", certificate{Key: 2, Names: "email:" + bob}))
	s.wrap(gmail.WrapOptions{}).succeeds()
	s.upload(google, gmail.UploadOptions{}).says(`bob@example.com.wrap: failed: the Gmail API answered 400 "invalid chain"`)
	want(t, google.Mailbox(bob), 0, "none")
}

func TestACertificateThatIsWrappedTwice(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	google := gmailtest.NewServer(t, s.Read("root.pem"), alice)
	s.Write("in/a.pem", s.Bundle("a", certificate{Names: "email:" + alice}))
	for range 2 {
		check(t, os.RemoveAll(s.Path("out")))
		s.wrap(gmail.WrapOptions{}).succeeds()
		s.upload(google, gmail.UploadOptions{}).succeeds()
		want(t, google.Mailbox(alice), 2, "a")
	}

	// Under another key version it is another key pair, if Gmail will have one.
	_, err := s.d.KeyOps.Rotate(t.Context(), "")
	check(t, err)
	s.rewrap("out", "new").succeeds()
	google.OncePerCertificate = true
	s.upload(google, gmail.UploadOptions{Folder: "new"}).succeeds().says("warning: Gmail already has this certificate as key pair pair1", "identity already set")
	google.OncePerCertificate = false
	s.upload(google, gmail.UploadOptions{Folder: "new"}).succeeds().says("created key pair pair2")
}
