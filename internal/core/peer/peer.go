// Package peer fetches a data key from another key service during a migration.
package peer

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/base/httpclient"
	"kacls/internal/base/weburl"
	"kacls/internal/core/limit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
)

const (
	timeout  = 8 * time.Second
	maxReply = 16 << 10
)

// Client implements [service.Peers].
type Client struct {
	http *http.Client
	room limit.Room
}

// NewClient returns a client that follows no redirect: one could send our
// token, and take the key from, a service that is not on the list.
func NewClient() *Client {
	transport := httpclient.NewTransport(httpclient.Connections{
		NoConnectTimeout: true,
		IdlePerHost:      64,
		IdleTimeout:      time.Minute,
	})
	return &Client{http: httpclient.New(httpclient.Options{Transport: transport, Timeout: timeout})}
}

// PrivilegedUnwrap implements [service.Peers].
func (c *Client) PrivilegedUnwrap(ctx context.Context, peer weburl.Base, in service.PrivilegedUnwrapRequest) (service.PeerReply, error) {
	status, body, err := c.post(ctx, peer.Method(string(protocol.PrivilegedUnwrap)), in)
	var reply service.PeerReply
	switch {
	case err != nil:
		err = withoutQuotes(err)
	case status == http.StatusOK && len(body) > maxReply:
		err = fmt.Errorf("its reply is longer than %d bytes", maxReply)
	case status == http.StatusOK:
		// The parser's own message may quote the reply, which holds a key.
		if json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &reply) == nil {
			return reply, nil
		}
		err = errors.New("its reply is not the JSON of privilegedunwrap")
	case status == http.StatusUnauthorized && bytes.Contains(body, []byte("refusal="+protocol.AuthnSignature+" ")):
		// Our signature is good, so the peer has yet to fetch a key that is new.
		err = fmt.Errorf("it does not know this service's signing key yet: it %s", describe(status, body))
	case status < http.StatusInternalServerError && status != http.StatusTooManyRequests && status != http.StatusRequestTimeout:
		return reply, protocol.Refuse(protocol.PeerRefused, "the original key service %s", describe(status, body))
	default:
		err = fmt.Errorf("it %s", describe(status, body))
	}
	return service.PeerReply{}, protocol.Refuse(protocol.PeerUnavailable, "the original key service is unavailable").Because(err)
}

func (c *Client) post(ctx context.Context, url string, in service.PrivilegedUnwrapRequest) (status int, body []byte, err error) {
	if err := c.room.Enter(); err != nil {
		return 0, nil, err
	}
	defer c.room.Leave()
	text, err := json.Marshal(in)
	if err != nil {
		return 0, nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(text))
	if err != nil {
		return 0, nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := c.http.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(io.LimitReader(response.Body, maxReply+1))
	return response.StatusCode, body, err
}

// withoutQuotes keeps the errors that are about the connection. The HTTP
// client's others quote the lines that it cannot parse, which may hold a key.
func withoutQuotes(err error) error {
	if network, ok := errors.AsType[*net.OpError](err); ok {
		return network
	}
	if certificate, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return certificate
	}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("it did not answer within %v", timeout)
	case errors.Is(err, context.Canceled):
		return errors.New("the caller of rewrap stopped waiting")
	case errors.Is(err, http.ErrSchemeMismatch):
		return http.ErrSchemeMismatch
	}
	return errors.New("its reply is cut short or is not HTTP")
}

var ownKind = regexp.MustCompile(`refusal=[a-z_]{1,40} request_id=[0-9a-f]{24}`)

// describe repeats nothing of a peer's free text, which may quote our token.
func describe(status int, body []byte) string {
	text := fmt.Sprintf("answered with status %d", status)
	if status >= http.StatusMultipleChoices && status < http.StatusBadRequest {
		return text + ", and redirects are not followed"
	}
	if details := ownKind.Find(body); details != nil {
		return fmt.Sprintf("%s (%s)", text, details)
	}
	return text
}
