package gmail

import (
	"context"
	"crypto/x509"
	"errors"
	"path/filepath"
	"slices"

	"kacls/internal/admin/gmail/smime"
	"kacls/internal/app/mailca"
	"kacls/internal/base/address"
)

func (k *userKey) entry() mailca.Entry { return mailca.NewEntry(k.user, k.chain) }

// note enters certificates in the register, even after an interruption: their
// files are written.
func (b Batch) note(ctx context.Context, entries []mailca.Entry) error {
	return b.Tenant.MailCA.List(context.WithoutCancel(ctx), entries)
}

// certificatesIn describes each chain among paths that has a wrapped key beside
// it. It opens no key, so a key version that is out of use does not matter.
func (b Batch) certificatesIn(paths []string) (entries []mailca.Entry) {
	for _, path := range paths {
		if address.Fold(filepath.Ext(path)) != chainExtension || !exists(stem(path)+wrapExtension) {
			continue
		}
		user, userErr := parseUser(stem(filepath.Base(path)))
		chain, err := readChain(path, func(c *x509.Certificate) bool { return !c.IsCA })
		if err := errors.Join(userErr, err); err != nil {
			b.Report.fail(path, err)
		} else {
			entries = append(entries, mailca.NewEntry(user, chain))
		}
	}
	return entries
}

func readChain(path string, isLeaf func(*x509.Certificate) bool) (smime.Chain, error) {
	file, err := smime.Read(path, &smime.Passwords{})
	if err != nil {
		return nil, err
	}
	issuers := smime.Issuers{}
	issuers.Add(file.Certificates...)
	if i := slices.IndexFunc(file.Certificates, isLeaf); i >= 0 {
		return issuers.Chain(file.Certificates[i])
	}
	return nil, errors.New("no certificate in it is for the wrapped key")
}
