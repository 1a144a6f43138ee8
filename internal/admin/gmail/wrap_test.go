package gmail_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"kacls/internal/admin/gmail"
)

func TestBadFilesAreNamedAndTheRestGoOn(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	const names = "email:" + bob
	bad := map[string]struct {
		certificate
		want string
	}{
		"up.pem":                 {certificate{Names: "email:../up@example.com"}, `"../up@example.com" is not an address that a Workspace user can have`},
		"down.pem":               {certificate{Names: "email:a@example.com/../../down"}, `"a@example.com/../../down" is not an address`},
		"drive.pem":              {certificate{Names: "email:c:a@example.com"}, `"c:a@example.com" is not an address`},
		"nameless.pem":           {certificate{}, "the certificate has no e-mail address"},
		"jimbob@example.com.pem": {certificate{Names: names}, "the certificate is for [bob@example.com], not for the address in the file's name"},
		"server.pem":             {certificate{Names: names, Purpose: "serverAuth"}, "the certificate's extended key usage lacks emailProtection"},
		"agree.pem":              {certificate{Names: names, Usage: "keyAgreement"}, "the certificate's key usage has neither"},
		"early.pem":              {certificate{Names: names, From: 2}, `the certificate "CN=u" is not valid until`},
		"late.pem":               {certificate{Names: names, From: -9, To: -2}, `the certificate "CN=u" expired on`},
	}
	for name, c := range bad {
		s.Write("in/"+name, s.Bundle("u", c.certificate))
	}
	s.Issue("lone", certificate{Key: 1, Names: names})
	s.Write("in/lone.CRT", s.Read("lone.pem"))
	s.Write("in/\x1b[2Jempty.P12", "")
	s.Write("in/README.txt", "Your keys.")
	s.Write("in/._good.pem", "\x00\x05\x16\x07")
	s.Write("in/good.pem", s.Bundle("good", certificate{Subject: "/CN=a/emailAddress=Alice@Example.com"}))

	got := s.wrap(gmail.WrapOptions{}).says(
		"in/lone.CRT: failed: no private key", `in/\x1b[2Jempty.P12: failed: no key or certificate`, "in/README.txt: ignored",
		"in/good.pem: wrote out/alice@example.com.wrap", fmt.Sprintf("error: %d failed", len(bad)+2))
	for name, c := range bad {
		got.says("in/" + name + ": failed: " + c.want)
	}
	if got := s.names("out"); got != "alice@example.com.p7pem alice@example.com.wrap" {
		t.Errorf("out holds %s", got)
	}
}

func TestKeyCertificateAndChainFindEachOther(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Issue("a", certificate{Names: "email:a@elsewhere.example,email:" + alice})
	s.Write("in/keys/17.KEY", s.Read("a.key"))
	s.wrap(gmail.WrapOptions{}).says("17.KEY: failed: no certificate")
	s.Write("in/certificates/order.CER", s.Run("x509 -in a.pem -outform DER"))
	s.wrap(gmail.WrapOptions{}).says(`lacks the certificate of the issuer "CN=issuer"`)
	s.Write("in/issuer.P7B", s.Run("crl2pkcs7 -nocrl -certfile issuer.pem -outform DER"))
	s.wrap(gmail.WrapOptions{}).says(`lacks the certificate of the issuer "CN=root"`)

	options := gmail.WrapOptions{ChainFiles: []string{s.Path("root.pem")}, PerimeterID: "mail"}
	s.Issue("b", certificate{Names: "email:" + bob})
	borrowed := s.Write("in/bob.crt", s.Read("b.pem"))
	s.wrap(options).says("17.KEY: failed: this key has certificates for both")
	if got := s.names("out"); got != "" {
		t.Fatalf("out holds %s", got)
	}
	check(t, os.Remove(borrowed))
	s.wrap(options).succeeds()
	key, _ := s.open("out/" + alice + ".wrap")
	if string(key.PKCS8.Reveal()) != s.Run("pkcs8 -topk8 -nocrypt -in a.key -outform DER") ||
		fmt.Sprint(key.Owners) != "[a@elsewhere.example alice@example.com]" || key.PerimeterID != "mail" {
		t.Errorf("the blob holds %+v", key)
	}

	// A renewal that keeps the key.
	s.Issue("renewed", certificate{Names: "email:" + alice})
	s.Write("in/renewed.crt", s.Read("renewed.pem"))
	s.wrap(options).succeeds().says("already in out/alice@", "wrote out/2/alice@")
}

func TestNoFileIsReplaced(t *testing.T) {
	t.Parallel()
	const file = "out/" + alice + ".wrap"
	s := newSite(t)
	s.Write("in/a.pem", s.Bundle("a", certificate{Names: "email:" + alice}))
	s.wrap(gmail.WrapOptions{}).succeeds()

	// As after a crash between the two files.
	check(t, os.Remove(s.Path(file)))
	s.wrap(gmail.WrapOptions{}).succeeds().says("wrote " + file)
	first := s.Read(file)

	s.wrap(gmail.WrapOptions{}).succeeds().says("already in " + file)
	s.wrap(gmail.WrapOptions{PerimeterID: "other"}).says("is never replaced", "error: 1 failed")
	s.rewrap("out", "out").says("error: --out is the folder that is read")
	s.Write("in/b.pem", s.Bundle("b", certificate{Key: 1, Names: "email:" + alice}))
	s.wrap(gmail.WrapOptions{}).succeeds().says("in/b.pem: wrote out/2/" + alice)
	if s.Read(file) != first {
		t.Error("the file has changed")
	}

	s.Write(file, "damaged")
	s.wrap(gmail.WrapOptions{}).says(file+" is in the way", "error: 2 failed")
	if s.Read(file) != "damaged" {
		t.Error("the damaged file has changed")
	}
}

func TestNoRecordNoFile(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Write("in/a.pem", s.Bundle("a", certificate{Names: "email:" + alice}))
	check(t, s.d.Close())
	s.wrap(gmail.WrapOptions{}).says("the audit log cannot be written", "error: stopped")
	if got := s.names("out"); got != "" {
		t.Errorf("out holds %s", got)
	}
}

func TestRewrap(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Write("in/a.pem", s.Bundle("a", certificate{Names: "email:" + alice + ",email:a@example.com"}))
	s.Write("in/b.pem", s.Bundle("b", certificate{Key: 1, Names: "email:" + bob}))
	s.wrap(gmail.WrapOptions{PerimeterID: "mail"}).succeeds()
	s.rewrap("out", "early").succeeds()
	_, err := s.d.KeyOps.Rotate(t.Context(), "")
	check(t, err)
	s.wrap(gmail.WrapOptions{PerimeterID: "mail"}).succeeds()
	s.rewrap("out", "early").says("another key version", "error: 2 failed")

	// Other tools keep the chains in another folder, and editors add a mark.
	check(t, os.Remove(s.Path("out/"+bob+".p7pem")))
	s.Write("out/"+bob+".wrap", "\ufeff"+s.Read("out/"+bob+".wrap"))
	const rename = "Alice@example.com=ann@example.com"
	s.rewrap("out", "new", rename).succeeds()
	s.rewrap("out", "new", rename).succeeds().says("already in new/ann@", "already in new/bob@")
	old, oldVersion := s.open("out/" + alice + ".wrap")
	key, version := s.open("new/ann@example.com.wrap")
	if oldVersion != 1 || version != 2 || !key.PKCS8.Equal(old.PKCS8) || key.PerimeterID != "mail" || fmt.Sprint(key.Owners) != "[ann@example.com a@example.com]" {
		t.Errorf("version %d became %d, with %+v", oldVersion, version, key)
	}
	if got := s.names("new"); got != "ann@example.com.p7pem ann@example.com.wrap bob@example.com.wrap" || s.Read("new/ann@example.com.p7pem") != s.Read("out/"+alice+".p7pem") {
		t.Errorf("new holds %s", got)
	}

	s.rewrap("out", "x", alice+"=../a@example.com").says("error: --rename")
	s.Write("out/eve@example.com.wrap", s.Read("out/"+bob+".wrap"))
	s.Write("out/zed@example.com.wrap", strings.Replace(s.Read("out/"+bob+".wrap"), `"AQ`, `"Ag`, 1))
	s.rewrap("out", "x", "alcie@example.com=ann@example.com").says(
		"eve@example.com.wrap: failed: the key is wrapped for [bob@example.com]", "zed@example.com.wrap: failed: the wrapped key does not open",
		"--rename alcie@example.com: failed", "wrote x/bob@", "error: 3 failed")
}

func TestProgressIsShownOnATerminalAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Write("in/a.pem", s.Bundle("a", certificate{Names: "email:" + alice}))
	if got := s.wrap(gmail.WrapOptions{}).succeeds(); strings.ContainsAny(got.text, "\r\x1b") {
		t.Errorf("got %q", got.text)
	}
	s.run(func(b gmail.Batch) error {
		b.Report.Terminal = true
		return b.Rewrap(t.Context(), gmail.RewrapOptions{Folder: s.Path("out"), Out: s.Path("new")})
	}).says("rewrapping 1 of 1\r\x1b[Kout/")
}

func TestUnusualCertificatesAreWrappedWithAWarning(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Write("in/plain.pem", s.Bundle("plain", certificate{Names: "email:" + alice}))
	if got := s.wrap(gmail.WrapOptions{}).succeeds(); strings.Contains(got.text, "warning") {
		t.Errorf("a good certificate gets:\n%s", got.text)
	}
	s.Write("in/direct.pem", s.Bundle("direct", certificate{Names: "email:" + alice, Signer: "-cert root.pem -keyfile root.key"}))
	s.Write("in/soon.pem", s.Bundle("soon", certificate{Names: "email:" + alice, To: 9}))
	s.Write("in/foreign.pem", s.Bundle("foreign", certificate{Names: "email:alice@elsewhere.example"}))
	s.wrap(gmail.WrapOptions{}).succeeds().says(
		"direct.pem: warning: the root issued the certificate itself", `soon.pem: warning: the certificate "CN=soon" expires on`,
		"foreign.pem: warning: alice@elsewhere.example is outside workspace_domains")
}

func TestChainsThatOnlyOpenSSLChecksWhole(t *testing.T) {
	t.Parallel()
	const pss = "-cert issuer.pem -keyfile issuer.key -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:20"
	s := newSite(t)
	deliver := func(c certificate) outcome {
		c.Subject = "/CN=staff"
		s.Write("in/a.pem", s.Bundle("a", c))
		return s.wrap(gmail.WrapOptions{})
	}
	s.Reissue("nameConstraints=critical,permitted;email:example.com,permitted;dirName:dn\n[dn]\nCN=staff")
	deliver(certificate{Names: "email:" + alice}).succeeds().says(`warning: "CN=issuer" has name constraints of a kind that was not checked`)
	s.Run("verify -purpose smimeencrypt -CAfile chain.pem a.pem")
	deliver(certificate{Names: "email:a@elsewhere.example"}).says("failed: the chain does not verify", "a@elsewhere.example")
	s.Reissue("1.2.3.4=critical,ASN1:NULL")
	deliver(certificate{Names: "email:" + alice}).says(`failed: the certificate "CN=issuer" has the critical extension 1.2.3.4`)

	s.Run("req -new -newkey rsa:2048 -nodes -subj /CN=issuer -keyout issuer.key -out issuer.csr")
	s.Reissue("")
	deliver(certificate{Names: "email:" + bob, Signer: pss}).succeeds().says(`warning: the signature on "CN=staff" is good, but`)
	s.Run("verify -purpose smimeencrypt -CAfile chain.pem a.pem")
	forged := []byte(s.Run("x509 -in a.pem -outform DER"))
	forged[len(forged)-1] ^= 1
	s.Write("in/a.pem", s.Read("a.key")+s.Read("chain.pem"))
	s.Write("in/a.cer", string(forged))
	s.wrap(gmail.WrapOptions{}).says(`failed: the signature on "CN=staff" does not verify`)
}
