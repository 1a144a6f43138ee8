package gmail_test

import (
	"strings"
	"testing"
	"time"

	"kacls/internal/admin/gmail"
	"kacls/internal/app/backup"
	"kacls/internal/app/mailca"
)

func TestNoRevocationIsClaimedThatDidNotHappen(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	recipient, err := backup.CreateIdentity(s.Path("identity.txt"))
	check(t, err)
	initCA := func(out string) {
		s.run(func(b gmail.Batch) error {
			return b.InitCA(t.Context(), gmail.InitOptions{Name: "Example", Country: "gb", CRLURL: "http://127.0.0.1:1/crl", Out: s.Path(out), Recipients: []backup.Recipient{recipient}, NewRoot: true})
		}).succeeds()
	}
	restore := func(path string) outcome {
		return s.run(func(b gmail.Batch) error { return b.RestoreCA(t.Context(), []string{path}, false) })
	}
	initCA("ca")
	restore(s.Path("ca")).succeeds()
	a, err := s.d.MailCA.Known()
	check(t, err)
	first := a.Issuers[0].Certificate

	altered := []byte(s.Read("ca/crl/" + mailca.CRLName(first)))
	altered[len(altered)-1] ^= 1
	restore(s.Write("other.crl", string(altered))).says("other.crl: failed: no CA in the keyring signed it", "error: ")

	// The root's CRL from a renewal that the keyring has forgotten.
	plain, err := backup.Open(s.Path("ca/root-key.age"), s.Path("identity.txt"))
	check(t, err)
	root, err := mailca.UnmarshalRoot(plain)
	check(t, err)
	forgotten, err := root.NewIssuer(a.Issuers, mailca.IssuerOptions{RevokePrevious: true}, time.Now())
	check(t, err)
	restore(s.Write("root.crl", string(forgotten.RootCRLs[0]))).says("root.crl: failed: it revokes", first.Subject.CommonName, "error: ")

	// One root cannot revoke the intermediates of another.
	initCA("new")
	got := s.run(func(b gmail.Batch) error {
		return b.RenewCA(t.Context(), gmail.RenewOptions{RootKey: s.Path("new/root-key.age"), Identity: s.Path("identity.txt"), Out: s.Path("new"), RevokePrevious: true})
	}).succeeds().says(first.Subject.CommonName + ": warning: it is not revoked")
	if strings.Count(got.text, "it is not revoked") != 1 {
		t.Errorf("the output is:\n%s", got.text)
	}
}
