// Package rest sends JSON to a custodian's web API. A vendor's own client would
// bring a dozen modules beside the keys, for two or three calls.
package rest

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/backend/custodian/bounded"
	"kacls/internal/base/httpclient"
)

// Attempts is how often a call is made while the custodian throttles or fails.
const Attempts = 3

const maxReply = 1 << 20

// NewTransport honours HTTPS_PROXY and NO_PROXY.
func NewTransport(settings *tls.Config) *http.Transport {
	return httpclient.NewTransport(httpclient.Connections{
		TLS:         settings,
		IdlePerHost: bounded.RemoteCalls,
		// All calls share one HTTP/2 connection, so a dead one must be noticed.
		PingAfter: 30 * time.Second,
	})
}

// Reply is an answer of any status. Its body may be a proxy's page that quotes
// the request, so no error may repeat it, or what a parser says of it.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
}

// Send makes one request, and follows no redirect.
func Send(ctx context.Context, transport http.RoundTripper, method, target string, header http.Header, in any) (Reply, error) {
	body, err := json.Marshal(in)
	if err != nil {
		return Reply{}, err
	}
	request, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return Reply{}, err
	}
	request.Header = header.Clone()
	request.Header.Set("Content-Type", "application/json")
	client := httpclient.New(httpclient.Options{Transport: transport})
	response, err := client.Do(request)
	if err != nil {
		return Reply{}, err
	}
	defer response.Body.Close()
	if body, err = io.ReadAll(io.LimitReader(response.Body, maxReply)); err != nil {
		return Reply{}, err
	}
	return Reply{response.StatusCode, response.Header, body}, nil
}

// Passing reports whether another attempt may help. It may if there was no reply.
func (r Reply) Passing() bool {
	return r.Status == 0 || r.Status == http.StatusTooManyRequests || r.Status >= http.StatusInternalServerError
}

// Pause waits after a failed attempt, counted from 1. It reports whether ctx
// leaves time for another.
func (r Reply) Pause(ctx context.Context, attempt int) bool {
	delay := time.Duration(attempt) * (50*time.Millisecond + rand.N(100*time.Millisecond)) //nolint:gosec // Jitter.
	if seconds, err := strconv.ParseUint(r.Header.Get("Retry-After"), 10, 32); err == nil {
		delay = time.Duration(seconds) * time.Second
	}
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < delay {
		return false
	}
	select {
	case <-time.After(delay):
		return true
	case <-ctx.Done():
		return false
	}
}
