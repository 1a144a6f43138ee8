package e2e

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/http"
	"testing"
	"time"
)

// authority is a certificate authority that nothing trusts but its test.
type authority struct {
	root *x509.Certificate
	key  crypto.Signer
}

// issuedCertificate is a server's certificate, followed by its authority's.
type issuedCertificate struct {
	tls.Certificate
	chainPEM, keyPEM string
}

func newCertificateKey(t testing.TB) crypto.Signer {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	return key
}

func newAuthority(t testing.TB) *authority {
	t.Helper()
	key := newCertificateKey(t)
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "Test authority"},
		NotBefore: time.Now().AddDate(-1, 0, 0), NotAfter: time.Now().AddDate(1, 0, 0),
		KeyUsage: x509.KeyUsageCertSign, IsCA: true, BasicConstraintsValid: true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(t, err)
	root, err := x509.ParseCertificate(der)
	check(t, err)
	return &authority{root, key}
}

// issue returns a good certificate for host names and IP addresses.
func (a *authority) issue(t testing.TB, hosts ...string) issuedCertificate {
	t.Helper()
	return a.issueFor(t, newCertificateKey(t), time.Now().AddDate(0, 0, 90), hosts...)
}

// issueFor is issue with a key and an expiry of the caller's choice.
func (a *authority) issueFor(t testing.TB, key crypto.Signer, expiry time.Time, hosts ...string) issuedCertificate {
	t.Helper()
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: hosts[0]},
		NotBefore: a.root.NotBefore, NotAfter: expiry,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.root, key.Public(), a.key)
	check(t, err)
	pkcs8, err := x509.MarshalPKCS8PrivateKey(key)
	check(t, err)
	issued := issuedCertificate{chainPEM: pemText("CERTIFICATE", der) + a.rootPEM(), keyPEM: pemText("PRIVATE KEY", pkcs8)}
	issued.Certificate, err = tls.X509KeyPair([]byte(issued.chainPEM), []byte(issued.keyPEM))
	check(t, err)
	return issued
}

func pemText(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func (a *authority) rootPEM() string { return pemText("CERTIFICATE", a.root.Raw) }

// clientTLS returns the settings of a client that trusts a alone.
func (a *authority) clientTLS() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(a.root)
	return &tls.Config{RootCAs: roots}
}

// tlsClient returns a client with connections of its own, which prefers HTTP/2.
func tlsClient(t testing.TB, settings *tls.Config) *http.Client {
	transport := &http.Transport{TLSClientConfig: settings, ForceAttemptHTTP2: true}
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: time.Minute}
}

// useTLS moves a site that has not started to https, with a certificate from
// ca. It returns the line to add to the configuration.
func (s *site) useTLS(t testing.TB, ca *authority) string {
	t.Helper()
	s.writeCertificate(t, ca.issue(t, "127.0.0.1"))
	s.URL, s.HTTP = "https://"+s.address+"/v1", tlsClient(t, ca.clientTLS())
	return "tls: {cert_file: cert.pem, key_file: key.pem}\n"
}

func (s *site) writeCertificate(t testing.TB, certificate issuedCertificate) {
	t.Helper()
	s.write(t, "cert.pem", certificate.chainPEM)
	s.write(t, "key.pem", certificate.keyPEM)
}
