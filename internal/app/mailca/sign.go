package mailca

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"math/big"
	"time"

	"kacls/internal/state/store"
)

const (
	// strictMailbox is the Forum's policy for a certificate that vouches for a mailbox alone.
	strictMailbox = "2.23.140.1.5.1.3"
	// anyPolicy is allowed for an intermediate that belongs to its root's owner.
	anyPolicy = "2.5.29.32.0"
)

func policy(text string) []x509.OID {
	id, _ := x509.ParseOID(text) // It is one of the constants.
	return []x509.OID{id}
}

// keyID is the first method of RFC 7093.
func keyID(key *rsa.PublicKey) []byte {
	digest := sha256.Sum256(x509.MarshalPKCS1PublicKey(key))
	return digest[:20]
}

// ID names a CA by its key.
type ID string

// IDOf does not rely on the key id in the certificate, which anyone can copy.
func IDOf(ca *x509.Certificate) ID {
	digest := sha256.Sum256(ca.RawSubjectPublicKeyInfo)
	return ID(hex.EncodeToString(digest[:16]))
}

// CRLName is the name of the file with a CA's CRL.
func CRLName(ca *x509.Certificate) string { return string(IDOf(ca)) + ".crl" }

// PEM encodes certificates.
func PEM(certificates ...*x509.Certificate) (text []byte) {
	for _, c := range certificates {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})...)
	}
	return text
}

func parseKey(der []byte) (*rsa.PrivateKey, error) {
	parsed, _ := x509.ParsePKCS8PrivateKey(der)
	if key, ok := parsed.(*rsa.PrivateKey); ok {
		return key, nil
	}
	return nil, errors.New("the CA's key is damaged")
}

// sign lets no certificate outlast its issuer. The library draws a random serial
// number, so a restore cannot lead to one being used twice.
func sign(template, issuer *x509.Certificate, public *rsa.PublicKey, key *rsa.PrivateKey) (*x509.Certificate, error) {
	template.SubjectKeyId, template.NotAfter = keyID(public), store.Earlier(template.NotAfter, issuer.NotAfter)
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, public, key)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

func signCRL(issuer *x509.Certificate, key *rsa.PrivateKey, revoked []x509.RevocationListEntry, number *big.Int, now time.Time, life time.Duration) ([]byte, error) {
	from := now.Add(-skew)
	for _, entry := range revoked {
		// No CRL may be older than a revocation in it.
		from = store.Later(from, entry.RevocationTime)
	}
	return x509.CreateRevocationList(rand.Reader, &x509.RevocationList{Number: number, ThisUpdate: from, NextUpdate: from.Add(life), RevokedCertificateEntries: revoked}, issuer, key)
}
