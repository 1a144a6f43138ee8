package doctor

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"kacls/internal/base/httpclient"
	"kacls/internal/base/weburl"
)

// googleOrigin is the page that calls a key service.
const googleOrigin = "https://client-side-encryption.google.com"

var errOutOfReach = errors.New("not checked: while `url` is a loopback address, the doctor fetches only loopback URLs")

// reach is the way to other servers. A service whose URL is on loopback is a
// trial that Google cannot call, and its examination stays on this machine too.
type reach struct {
	transport *http.Transport
	local     bool
}

func newReach(service weburl.Base) reach {
	return reach{httpclient.NewTransport(httpclient.Connections{}), weburl.IsLoopback(service.Host())}
}

func (r reach) RoundTrip(request *http.Request) (*http.Response, error) {
	if r.local && !weburl.IsLoopback(request.URL.Hostname()) {
		return nil, errOutOfReach
	}
	return r.transport.RoundTrip(request)
}

// Trusting implements [token.Truster].
func (r reach) Trusting(roots *x509.CertPool) http.RoundTripper {
	r.transport = httpclient.Trusting(roots)
	return r
}

// unreached is the finding for a request about subject that failed.
func (c Check) unreached(fix, subject string, err error) Finding {
	if errors.Is(err, errOutOfReach) {
		return c.warning("Run the doctor again once `url` is the public one.", "%s: %v", subject, errOutOfReach)
	}
	return c.fault(fix, "%s: %v", subject, err)
}

// visit is one check's use of a [reach]. It keeps what the last reply said
// besides its body.
type visit struct {
	reach reach
	// origin and host are sent as those headers, unless they are empty.
	origin, host string

	header         http.Header
	tls            *tls.ConnectionState
	sent, received time.Time
}

func (v *visit) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	if v.origin != "" {
		request.Header.Set("Origin", v.origin)
	}
	if v.host != "" {
		request.Host = v.host
	}
	sent := time.Now()
	response, err := v.reach.RoundTrip(request)
	if err == nil {
		v.header, v.tls, v.sent, v.received = response.Header, response.TLS, sent, time.Now()
	}
	return response, err
}

// Trusting implements [token.Truster], and changes v itself.
func (v *visit) Trusting(roots *x509.CertPool) http.RoundTripper {
	v.reach = v.reach.Trusting(roots).(reach)
	return v
}

// call returns the body of a successful reply. Like a browser's preflight and a
// migration, it follows no redirect.
func (v *visit) call(ctx context.Context, verb, url string, header http.Header) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, verb, url, nil)
	if err != nil {
		return nil, err
	}
	if header != nil {
		request.Header = header
	}
	response, err := v.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return nil, fmt.Errorf("answered with status %d", response.StatusCode)
	}
	return io.ReadAll(io.LimitReader(response.Body, 1<<20))
}

// readable reports whether a browser would show the last reply to the page at origin.
func (v *visit) readable() bool {
	allowed := v.header.Values("Access-Control-Allow-Origin")
	return len(allowed) == 1 && (allowed[0] == "*" || allowed[0] == v.origin)
}
