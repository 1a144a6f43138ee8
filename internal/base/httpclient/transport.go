package httpclient

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"time"
)

// Shared returns Go's default transport, which must not be changed.
func Shared() *http.Transport { return http.DefaultTransport.(*http.Transport) }

// Connections say how a transport differs from [Shared]. Every transport honours
// HTTPS_PROXY and NO_PROXY.
type Connections struct {
	TLS *tls.Config
	// HTTP1Only does not offer HTTP/2.
	HTTP1Only bool
	// NoConnectTimeout lifts the time limits on dialling and on the TLS handshake.
	NoConnectTimeout bool
	// NoKeepAlive closes each connection after one request.
	NoKeepAlive bool
	// IdlePerHost and IdleTimeout are how many unused connections stay open, and how long.
	IdlePerHost int
	IdleTimeout time.Duration
	// PingAfter is the silence after which an HTTP/2 connection is tested. Zero is never.
	PingAfter time.Duration
}

// NewTransport returns a transport with connections of its own.
func NewTransport(c Connections) *http.Transport {
	t := Shared().Clone()
	t.TLSClientConfig = c.TLS
	t.DisableKeepAlives = c.NoKeepAlive
	t.MaxIdleConnsPerHost = c.IdlePerHost
	t.IdleConnTimeout = cmp.Or(c.IdleTimeout, t.IdleConnTimeout)
	t.HTTP2 = &http.HTTP2Config{SendPingTimeout: c.PingAfter}
	if c.HTTP1Only {
		t.Protocols = new(http.Protocols)
		t.Protocols.SetHTTP1(true)
	}
	if c.NoConnectTimeout {
		t.DialContext = nil
		t.TLSHandshakeTimeout = 0
	}
	return t
}

// Trusting returns a transport that trusts roots alone. It keeps no connection
// open, so nobody has to close it.
func Trusting(roots *x509.CertPool) *http.Transport {
	return NewTransport(Connections{TLS: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, NoKeepAlive: true})
}
