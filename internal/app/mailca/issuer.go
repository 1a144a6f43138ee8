package mailca

import (
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/state/keyring"
)

// MaxValidity is the longest life of a user's certificate that the Forum allows.
const MaxValidity = 825 * day

// Issuer is an intermediate CA.
type Issuer struct {
	Certificate, Root *x509.Certificate
	// Revoked is when the root revoked it, or zero.
	Revoked time.Time

	stored   keyring.MailCA
	rootCRLs []*x509.RevocationList
	key      func() (*rsa.PrivateKey, error)
}

// Issuers parses a keyring's CAs, of which the last is the one that issues.
func Issuers(stored []keyring.MailCA) ([]Issuer, error) {
	issuers, revoked := make([]Issuer, len(stored)), map[string]time.Time{}
	for n, ca := range stored {
		certificate, certificateErr := x509.ParseCertificate(ca.Certificate)
		root, rootErr := x509.ParseCertificate(ca.Root)
		if err := errors.Join(certificateErr, rootErr); err != nil {
			return nil, fmt.Errorf("the keyring's CA for Gmail: %w", err)
		}
		i := Issuer{Certificate: certificate, Root: root, stored: ca, key: sync.OnceValues(func() (*rsa.PrivateKey, error) { return parseKey(ca.Key.Reveal()) })}
		for _, der := range ca.RootCRLs {
			crl, err := x509.ParseRevocationList(der)
			if err != nil {
				return nil, fmt.Errorf("the keyring's CA for Gmail: %w", err)
			}
			i.rootCRLs = append(i.rootCRLs, crl)
			for _, entry := range crl.RevokedCertificateEntries {
				revoked[entry.SerialNumber.String()] = entry.RevocationTime
			}
		}
		issuers[n] = i
	}
	for n, i := range issuers {
		issuers[n].Revoked = revoked[i.Certificate.SerialNumber.String()]
	}
	return issuers, nil
}

// ID names the issuer.
func (i Issuer) ID() ID { return IDOf(i.Certificate) }

// CRLFolder is the URL under which its certificates say that the CRLs are.
func (i Issuer) CRLFolder() string { return i.stored.CRLFolder }

// InForce reports whether what it issued can still be valid.
func (i Issuer) InForce(now time.Time) bool {
	return i.Revoked.IsZero() && now.Before(i.Certificate.NotAfter)
}

// MayIssue says why a certificate for user would not verify.
func (i Issuer) MayIssue(user address.Email) error {
	if domains := i.Certificate.PermittedEmailAddresses; !slices.Contains(domains, string(user.Domain())) {
		return fmt.Errorf("the CA is constrained to %v; to add a domain, put it in workspace_domains and run `kacls gmail ca renew`", domains)
	}
	return nil
}

// Subject is the name of a user in a certificate or a request.
func Subject(user address.Email) pkix.Name {
	// A longer address is in the alternative name alone.
	const longestCommonName = 64
	if len(user) > longestCommonName {
		return pkix.Name{}
	}
	return pkix.Name{CommonName: string(user)}
}

// Issue returns a user's new certificate, then the issuer's and the root's.
func (i Issuer) Issue(user address.Email, public *rsa.PublicKey, now time.Time, validity time.Duration) ([]*x509.Certificate, error) {
	key, err := i.key()
	if err = errors.Join(err, i.MayIssue(user)); err != nil {
		return nil, err
	}
	from := now.Add(-skew)
	leaf, err := sign(&x509.Certificate{
		Subject: Subject(user), EmailAddresses: []string{string(user)},
		// The last second counts too.
		NotBefore: from, NotAfter: from.Add(validity - time.Second),
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageDigitalSignature | x509.KeyUsageContentCommitment | x509.KeyUsageKeyEncipherment,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageEmailProtection}, Policies: policy(strictMailbox),
		CRLDistributionPoints: []string{i.CRLFolder() + "/" + CRLName(i.Certificate)},
	}, i.Certificate, public, key)
	return []*x509.Certificate{leaf, i.Certificate, i.Root}, err
}
