// Package mailca is the certificate authority for users' S/MIME certificates: an
// offline root, intermediates in the keyring, a register, and CRLs.
//
// Certificates follow Google's S/MIME profile and the CA/Browser Forum's strict
// profile for mailboxes. All keys are RSA, which every mail program takes.
package mailca

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/language"

	"kacls/internal/base/address"
	"kacls/internal/base/secret"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
)

const (
	day = 24 * time.Hour
	// skew is how far back what is signed begins, for clocks that are behind.
	skew = 5 * time.Minute

	caBits                 = 3072
	rootYears, issuerYears = 20, 5
	// The Forum lets a CRL of intermediates last a year. Each overlaps the next by half.
	rootCRLLife = 364 * day
)

// Root is the root CA with its key, which exists only during a command.
type Root struct {
	Certificate *x509.Certificate
	key         func() *rsa.PrivateKey
}

// NewRoot makes a root for an organisation, in a country given by two letters.
func NewRoot(name, country string, now time.Time) (Root, error) {
	// With what follows it, a common name has 64 characters at most.
	const longest = 40
	name, country = strings.TrimSpace(name), strings.ToUpper(country)
	if name == "" || !utf8.ValidString(name) || utf8.RuneCountInString(name) > longest || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return Root{}, fmt.Errorf("--name must be your organisation's name, in 1 to %d visible characters", longest)
	}
	// XX is the Forum's code for no country.
	if region, _ := language.ParseRegion(country); country != "XX" && (!region.IsCountry() || region.Canonicalize().String() != country) {
		return Root{}, errors.New("--country must be a country's code of two letters in ISO 3166, such as DE or GB")
	}
	key, err := rsa.GenerateKey(rand.Reader, caBits)
	if err != nil {
		return Root{}, err
	}
	template := &x509.Certificate{
		Subject:   caName(name, country, "Root", key),
		NotBefore: now.Add(-skew), NotAfter: now.AddDate(rootYears, 0, 0),
		BasicConstraintsValid: true, IsCA: true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}
	certificate, err := sign(template, template, &key.PublicKey, key)
	return Root{certificate, func() *rsa.PrivateKey { return key }}, err
}

// caName differs for each key, since some programs find a CRL by the name alone.
func caName(name, country, role string, key *rsa.PrivateKey) pkix.Name {
	return pkix.Name{
		Country: []string{country}, Organization: []string{name},
		CommonName: fmt.Sprintf("%s S/MIME %s %X", name, role, keyID(&key.PublicKey)[:4]),
	}
}

// Marshal returns the key and the certificate as PEM.
func (r Root) Marshal() (secret.Bytes, error) {
	der, err := x509.MarshalPKCS8PrivateKey(r.key())
	return secret.New(append(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), PEM(r.Certificate)...)), err
}

// UnmarshalRoot reverses [Root.Marshal].
func UnmarshalRoot(text secret.Bytes) (Root, error) {
	first, rest := pem.Decode(text.Reveal())
	second, _ := pem.Decode(rest)
	if first == nil || second == nil {
		return Root{}, errors.New("it is not the root key that `kacls gmail ca init` wrote")
	}
	key, keyErr := parseKey(first.Bytes)
	certificate, err := x509.ParseCertificate(second.Bytes)
	return Root{certificate, func() *rsa.PrivateKey { return key }}, errors.Join(keyErr, err)
}

// ParseCRLFolder reads the URL under which the CRLs are published.
func ParseCRLFolder(text string) (string, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Scheme != "http" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(text, "?#") ||
		strings.ContainsFunc(u.Host, func(r rune) bool { return r > unicode.MaxASCII }) {
		return "", errors.New("--crl-url must be a public address like http://kacls.example.com/v1/crl; mail programs fetch CRLs by http, not https")
	}
	return strings.TrimRight(u.String(), "/"), nil
}

// IssuerOptions describe a new intermediate.
type IssuerOptions struct {
	Domains   []address.Domain
	CRLFolder string
	// RevokePrevious revokes this root's other intermediates, and so all that they issued.
	RevokePrevious bool
}

// NewIssuer makes the intermediate that follows previous.
func (r Root) NewIssuer(previous []Issuer, o IssuerOptions, now time.Time) (keyring.MailCA, error) {
	if now.Add(CAWarning).After(r.Certificate.NotAfter) {
		return keyring.MailCA{}, fmt.Errorf("the root expires on %s; make another with `kacls gmail ca init --new-root`", r.Certificate.NotAfter.Format(time.DateOnly))
	}
	key, err := rsa.GenerateKey(rand.Reader, caBits)
	if err != nil {
		return keyring.MailCA{}, err
	}
	template := &x509.Certificate{
		Subject:   caName(r.Certificate.Subject.Organization[0], r.Certificate.Subject.Country[0], "CA", key),
		NotBefore: now.Add(-skew), NotAfter: now.AddDate(issuerYears, 0, 0),
		BasicConstraintsValid: true, IsCA: true, MaxPathLenZero: true,
		KeyUsage:    x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageEmailProtection}, Policies: policy(anyPolicy),
		CRLDistributionPoints: []string{o.CRLFolder + "/" + CRLName(r.Certificate)},
		// Despite its name, this is about all the name constraints.
		PermittedDNSDomainsCritical: true,
	}
	for _, domain := range o.Domains {
		template.PermittedEmailAddresses = append(template.PermittedEmailAddresses, string(domain))
	}
	certificate, err := sign(template, r.Certificate, &key.PublicKey, r.key())
	if err != nil {
		return keyring.MailCA{}, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return keyring.MailCA{}, err
	}

	ca := keyring.MailCA{Rank: now.UnixMicro(), Key: secret.New(der), Certificate: certificate.Raw, Root: r.Certificate.Raw, CRLFolder: o.CRLFolder}
	var revoked []x509.RevocationListEntry
	for _, old := range previous {
		// The numbers of the root's CRLs count on from the rank, and must rise whatever the clock says.
		ca.Rank = max(ca.Rank, old.stored.Rank+int64(len(old.stored.RootCRLs)))
		if old.Root.Equal(r.Certificate) && (o.RevokePrevious || !old.Revoked.IsZero()) {
			revoked = append(revoked, x509.RevocationListEntry{SerialNumber: old.Certificate.SerialNumber, RevocationTime: store.Earlier(old.Revoked, now), ReasonCode: int(KeyCompromise)})
		}
	}
	for from := now; from.Before(certificate.NotAfter); from = from.Add(rootCRLLife / 2) {
		crl, err := signCRL(r.Certificate, r.key(), slices.Clone(revoked), big.NewInt(ca.Rank+int64(len(ca.RootCRLs))), from, rootCRLLife)
		if err != nil {
			return keyring.MailCA{}, err
		}
		ca.RootCRLs = append(ca.RootCRLs, crl)
	}
	return ca, nil
}
