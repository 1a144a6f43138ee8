package mailca_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	zx509 "github.com/zmap/zcrypto/x509"
	"github.com/zmap/zlint/v3"
	"github.com/zmap/zlint/v3/lint"

	"kacls/internal/app/mailca"
	"kacls/internal/base/address"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
)

const (
	alice = "alice@example.com"
	day   = 24 * time.Hour
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// The keys are slow to make, so all tests share one history: a first
// intermediate, and one that revokes it.
var (
	userKey = sync.OnceValue(func() *rsa.PublicKey { return &must(rsa.GenerateKey(rand.Reader, 2048)).PublicKey })
	history = sync.OnceValue(func() []keyring.MailCA {
		root := must(mailca.UnmarshalRoot(must(must(mailca.NewRoot("Müller & Söhne", "xx", time.Now())).Marshal())))
		options := mailca.IssuerOptions{Domains: []address.Domain{"example.com", "example.org"}, CRLFolder: "http://pki.example.com/crl"}
		first := must(root.NewIssuer(nil, options, time.Now()))
		options.RevokePrevious = true
		return []keyring.MailCA{first, must(root.NewIssuer(must(mailca.Issuers([]keyring.MailCA{first})), options, time.Now()))}
	})
)

// ca is an authority and its publisher, with a clock and a store that a test sets.
type ca struct {
	mailca.Authority
	*mailca.Publisher
	ahead time.Duration
	down  error
}

func newCA(intermediates int) *ca {
	c := &ca{Authority: mailca.Authority{Issuers: must(mailca.Issuers(history()[:intermediates]))}}
	c.Publisher = &mailca.Publisher{
		Read: func(context.Context) (mailca.Authority, error) { return c.Authority, c.down },
		Now:  func() time.Time { return time.Now().Add(c.ahead) },
	}
	for _, i := range c.Issuers {
		c.Covers = append(c.Covers, i.ID())
	}
	return c
}

func (c *ca) issue(user address.Email, validity time.Duration) []*x509.Certificate {
	chain := must(c.Issuers[0].Issue(user, userKey(), time.Now(), validity))
	c.Register = c.Merge(mailca.Register{Entries: []mailca.Entry{mailca.NewEntry(user, chain)}})
	return chain
}

func (c *ca) revoke(chain []*x509.Certificate, reason mailca.Reason) {
	e := mailca.NewEntry("", chain)
	e.Revoked, e.Reason = time.Now().Truncate(time.Second), reason
	c.Register = c.Merge(mailca.Register{Entries: []mailca.Entry{e}})
}

func (c *ca) crl(t *testing.T, of *x509.Certificate) *x509.RevocationList {
	t.Helper()
	testkit.Check(t, c.Refresh(t.Context()))
	return must(x509.ParseRevocationList(c.CRLs()[mailca.CRLName(of)].DER))
}

func TestZLintFindsNoError(t *testing.T) {
	t.Parallel()
	judge := func(what string, results *zlint.ResultSet, mustPass string) {
		t.Helper()
		for name, result := range results.Results {
			if result.Status >= lint.Error || name == mustPass && result.Status != lint.Pass {
				t.Errorf("%s: %s: %v %s", what, name, result.Status, result.Details)
			} else if result.Status == lint.Warn {
				t.Logf("%s: %s %s", what, name, result.Details)
			}
		}
		if results.Results[mustPass] == nil {
			t.Errorf("%s: there is no lint %s", what, mustPass)
		}
	}
	c := newCA(2)
	for n, user := range []address.Email{alice, "o'neil+x@example.org", address.Email(strings.Repeat("a", 64) + "@example.com"), "bob@example.com"} {
		chain := c.issue(user, mailca.MaxValidity)
		judge(string(user), zlint.LintCertificate(must(zx509.ParseCertificate(chain[0].Raw))), "e_smime_strict_eku_check")
		c.revoke(chain, []mailca.Reason{mailca.Unspecified, mailca.KeyCompromise, mailca.AffiliationChanged, mailca.Superseded}[n])
	}
	for _, i := range c.Issuers {
		judge("intermediate", zlint.LintCertificate(must(zx509.ParseCertificate(i.Certificate.Raw))), "e_ext_name_constraints_not_critical")
		judge("root", zlint.LintCertificate(must(zx509.ParseCertificate(i.Root.Raw))), "e_root_ca_key_usage_present")
		judge("CRL", zlint.LintRevocationList(must(zx509.ParseRevocationList(c.crl(t, i.Certificate).Raw))), "e_crl_next_update_invalid")
	}
	// A CRL does not show whether it is about CAs, so zlint has to be told.
	ofCAs := must(lint.GlobalRegistry().Filter(lint.FilterOptions{ExcludeSources: lint.SourceList{lint.UnknownLintSource}}))
	ofCAs.SetConfiguration(must(lint.NewConfigFromString("[e_crl_next_update_invalid]\nSubscriberCRL = false")))
	for _, der := range slices.Concat(history()[0].RootCRLs, history()[1].RootCRLs) {
		judge("root's CRL", zlint.LintRevocationListEx(must(zx509.ParseRevocationList(der)), ofCAs), "e_crl_next_update_invalid")
	}
}

func TestOpenSSLFollowsRevocations(t *testing.T) {
	t.Parallel()
	openssl, folder := testkit.Program(t, "openssl"), t.TempDir()
	verify := func(c *ca, chain []*x509.Certificate, want string) {
		t.Helper()
		trusted := mailca.PEM(chain[2])
		for _, signer := range chain[1:] {
			trusted = append(trusted, pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: c.crl(t, signer).Raw})...)
		}
		testkit.Check(t, os.WriteFile(filepath.Join(folder, "trusted"), trusted, 0o600))
		testkit.Check(t, os.WriteFile(filepath.Join(folder, "chain"), mailca.PEM(chain...), 0o600))
		for _, purpose := range []string{"smimesign", "smimeencrypt"} {
			cmd := exec.Command(openssl, "verify", "-x509_strict", "-crl_check_all", "-purpose", purpose,
				"-attime", fmt.Sprint(c.Now().Unix()), "-CAfile", "trusted", "-untrusted", "chain", "chain")
			cmd.Dir = folder
			if out, err := cmd.CombinedOutput(); (err == nil) != (want == "OK") || !strings.Contains(string(out), want) {
				t.Errorf("for %s, got %v: %s\nwant %s", purpose, err, out, want)
			}
		}
	}
	c := newCA(1)
	kept, revoked := c.issue(alice, mailca.MaxValidity), c.issue(alice, day)
	verify(c, revoked, "OK")
	c.revoke(revoked, mailca.KeyCompromise)
	verify(c, revoked, "at 0 depth lookup: certificate revoked")
	verify(c, kept, "OK")
	c.ahead = 800 * day
	verify(c, kept, "OK")
	verify(newCA(2), kept, "at 1 depth lookup: certificate revoked")
}

func TestTheIntermediateIsConstrained(t *testing.T) {
	t.Parallel()
	i := newCA(1).Issuers[0]
	if _, err := i.Issue("eve@example.net", userKey(), time.Now(), day); err == nil || !strings.Contains(err.Error(), "constrained to") {
		t.Errorf("another domain: %v", err)
	}
	if c := i.Certificate; !c.PermittedDNSDomainsCritical || fmt.Sprint(c.PermittedEmailAddresses) != "[example.com example.org]" ||
		!c.MaxPathLenZero || !slices.Equal(c.ExtKeyUsage, []x509.ExtKeyUsage{x509.ExtKeyUsageEmailProtection}) {
		t.Errorf("the intermediate is for %v and %v, with the path length %d", c.PermittedEmailAddresses, c.ExtKeyUsage, c.MaxPathLen)
	}
	if late := must(i.Issue(alice, userKey(), i.Certificate.NotAfter.Add(-day), 9*day)); !late[0].NotAfter.Equal(i.Certificate.NotAfter) {
		t.Errorf("a certificate lasts until %v, and its issuer until %v", late[0].NotAfter, i.Certificate.NotAfter)
	}
}

func TestCRLsAreCurrentAndTheirNumbersRise(t *testing.T) {
	t.Parallel()
	c := newCA(1)
	chain := c.issue(alice, day)
	last := map[*x509.Certificate]*x509.RevocationList{}
	step := func(c *ca, what string, changes bool, signer *x509.Certificate) {
		t.Helper()
		crl := c.crl(t, signer)
		if old := last[signer]; old != nil && (crl.Number.Cmp(old.Number) < 0 || changes && crl.Number.Cmp(old.Number) == 0) {
			t.Errorf("%s: the number %v follows %v", what, crl.Number, old.Number)
		}
		if c.Now().Before(crl.ThisUpdate) || crl.NextUpdate.Sub(c.Now()) < 6*day {
			t.Errorf("%s: at %v, the CRL is from %v to %v", what, c.Now(), crl.ThisUpdate, crl.NextUpdate)
		}
		last[signer] = crl
	}
	step(c, "first", true, chain[1])
	step(newCA(1), "a process that knows of no earlier CRL", true, chain[1])
	c.revoke(chain, mailca.Superseded)
	step(c, "a revocation", true, chain[1])
	for c.ahead = 50 * day; c.Now().Before(chain[1].NotAfter); c.ahead += 50 * day {
		step(c, "later", true, chain[1])
		step(c, "later", false, chain[2])
	}
	step(newCA(2), "a renewal, after all that was signed ahead", true, chain[2])
}

func TestNoCRLSaysLessThanIsKnown(t *testing.T) {
	t.Parallel()
	c := newCA(1)
	chain := c.issue(alice, day)
	c.revoke(chain, mailca.KeyCompromise)
	published := c.crl(t, chain[1])
	get := func(c *ca, want int) {
		t.Helper()
		reply := httptest.NewRecorder()
		c.Serve("/crl", http.NotFoundHandler()).ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/crl/"+mailca.CRLName(chain[1]), nil))
		if reply.Code != want || want == http.StatusOK && len(must(x509.ParseRevocationList(reply.Body.Bytes())).RevokedCertificateEntries) != 1 {
			t.Errorf("got the status %d, want %d, and the revocation in any CRL", reply.Code, want)
		}
	}
	// While the store is down, the last CRL serves until it ends.
	c.down = errors.New("down")
	for _, then := range []struct {
		ahead time.Duration
		want  int
	}{{6 * day, http.StatusOK}, {7 * day, http.StatusServiceUnavailable}} {
		if c.ahead = then.ahead; c.Refresh(t.Context()) == nil {
			t.Error("an outage is not reported")
		}
		get(c, then.want)
	}

	lost := newCA(1)
	lost.Register = mailca.Register{}
	if err := lost.Refresh(t.Context()); !errors.Is(err, mailca.ErrLost) {
		t.Errorf("with no register: %v", err)
	}
	get(lost, http.StatusServiceUnavailable)

	forged := *published
	forged.Signature = chain[1].Signature
	if shown, err := lost.FromCRL(&forged, time.Now()); err == nil || len(shown.Covers) > 0 {
		t.Error("a CRL with a wrong signature is believed")
	}
	if old, _ := lost.FromCRL(published, time.Now().Add(8*day)); len(old.Covers) > 0 || len(old.Entries) != 1 {
		t.Errorf("an expired CRL gives %+v", old)
	}
	lost.Register, _ = lost.FromCRL(published, time.Now())
	testkit.Check(t, lost.Refresh(t.Context()))
	get(lost, http.StatusOK)
}

func TestRegistersMergeInAnyOrder(t *testing.T) {
	t.Parallel()
	at := func(days int) time.Time { return time.Date(2030, 1, days, 0, 0, 0, 0, time.UTC) }
	copies := []mailca.Register{
		{Covers: []mailca.ID{"a"}, Entries: []mailca.Entry{{Issuer: "a", Serial: "01", User: alice, Expires: at(20)}, {Issuer: "b", Serial: "01"}}},
		{Entries: []mailca.Entry{{Issuer: "a", Serial: "01", Revoked: at(2), Reason: mailca.Superseded}}},
		{Entries: []mailca.Entry{{Issuer: "a", Serial: "01", Revoked: at(3), Reason: mailca.KeyCompromise}}},
	}
	want := mailca.Register{Covers: []mailca.ID{"a"}, Entries: []mailca.Entry{
		{Issuer: "a", Serial: "01", User: alice, Expires: at(20), Revoked: at(2), Reason: mailca.KeyCompromise}, {Issuer: "b", Serial: "01"},
	}}
	for _, order := range [][3]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
		if got := copies[order[0]].Merge(copies[order[1]]).Merge(copies[order[2]]).Merge(copies[order[0]]); !reflect.DeepEqual(got, want) {
			t.Errorf("in the order %v: %+v", order, got)
		}
	}
}

func TestWhoIsExpiring(t *testing.T) {
	t.Parallel()
	c := newCA(1)
	c.issue("soon@example.com", 5*day)
	c.issue("renewed@example.com", 5*day)
	c.issue("renewed@example.com", 365*day)
	c.revoke(c.issue("left@example.com", 5*day), mailca.AffiliationChanged)
	for ahead, want := range map[time.Duration]string{0: "[soon@example.com]", 10 * day: "[soon@example.com]", 30 * day: "[]", 360 * day: "[renewed@example.com]"} {
		if got := fmt.Sprint(c.Expiring(time.Now().Add(ahead))); got != want {
			t.Errorf("in %v: got %s, want %s", ahead, got, want)
		}
	}
}
