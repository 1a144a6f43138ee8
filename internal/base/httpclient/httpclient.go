// Package httpclient builds the clients and transports of outgoing HTTP requests.
package httpclient

import (
	"errors"
	"net/http"
	"time"
)

// Options configure a client.
type Options struct {
	// Transport is nil for [Shared].
	Transport http.RoundTripper
	// Timeout limits a whole exchange. Zero leaves that to the request's context.
	Timeout time.Duration
	// Redirects is nil for a client that follows none, and returns the redirect as
	// the reply: following it could carry a secret to a place that nobody configured.
	Redirects RedirectPolicy
}

// RedirectPolicy returns nil to follow a redirect. via is the requests so far.
type RedirectPolicy func(next *http.Request, via []*http.Request) error

// New returns a client.
func New(options Options) *http.Client {
	client := &http.Client{Transport: options.Transport, Timeout: options.Timeout, CheckRedirect: options.Redirects}
	if options.Redirects == nil {
		client.CheckRedirect = followNone
	}
	return client
}

func followNone(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

// FollowAny is Go's usual [RedirectPolicy].
func FollowAny(_ *http.Request, via []*http.Request) error {
	if len(via) >= 10 {
		return errors.New("stopped after 10 redirects")
	}
	return nil
}
