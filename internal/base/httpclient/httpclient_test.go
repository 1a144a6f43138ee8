package httpclient

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"net/http/httptest"
	"testing"
)

func get(t *testing.T, client *http.Client, url string) (status, protocol int, err error) {
	t.Helper()
	response, err := client.Get(url)
	if err != nil {
		return 0, 0, err
	}
	defer response.Body.Close()
	return response.StatusCode, response.ProtoMajor, nil
}

func TestRedirectsAreFollowedOnlyIfAsked(t *testing.T) {
	routes := http.NewServeMux()
	routes.Handle("/once", http.RedirectHandler("/end", http.StatusFound))
	routes.Handle("/loop", http.RedirectHandler("/loop", http.StatusFound))
	routes.HandleFunc("/end", func(http.ResponseWriter, *http.Request) {})
	server := httptest.NewServer(routes)
	defer server.Close()

	if status, _, err := get(t, New(Options{}), server.URL+"/once"); status != http.StatusFound {
		t.Errorf("by default: got %d, %v, want the redirect itself", status, err)
	}
	following := New(Options{Redirects: FollowAny})
	if status, _, err := get(t, following, server.URL+"/once"); status != http.StatusOK {
		t.Errorf("following: got %d, %v", status, err)
	}
	if _, _, err := get(t, following, server.URL+"/loop"); err == nil {
		t.Error("a loop of redirects gave no error")
	}
}

func TestRootsAndProtocols(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.EnableHTTP2 = true
	server.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}, MinVersion: tls.VersionTLS12}
	server.StartTLS()
	defer server.Close()
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	settings := func() *tls.Config { return &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12} }

	for name, c := range map[string]struct {
		transport *http.Transport
		// protocol is zero if the request must fail.
		protocol int
	}{
		"the system's roots": {NewTransport(Connections{}), 0},
		"other roots":        {Trusting(x509.NewCertPool()), 0},
		"its roots":          {Trusting(roots), 2},
		"no connect timeout": {NewTransport(Connections{TLS: settings(), NoConnectTimeout: true}), 2},
		"HTTP/1 only":        {NewTransport(Connections{TLS: settings(), HTTP1Only: true}), 1},
	} {
		if _, protocol, err := get(t, New(Options{Transport: c.transport}), server.URL); protocol != c.protocol {
			t.Errorf("%s: got HTTP/%d, %v, want HTTP/%d", name, protocol, err, c.protocol)
		}
		if c.transport.Proxy == nil {
			t.Errorf("%s: the environment's proxy is not used", name)
		}
		c.transport.CloseIdleConnections()
	}
}
