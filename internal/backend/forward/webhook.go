package forward

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"syscall"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/base/httpclient"
	"kacls/internal/base/secret"
	"kacls/internal/base/secretfile"
	"kacls/internal/base/weburl"
)

// Webhook is a receiver of messages for people. Whoever has its URL can post there,
// and some receivers keep the token in the host name, so no error holds any of it.
type Webhook struct {
	// One of URL and URLFile is set. Files are read for each message.
	URL     secret.Bytes
	URLFile *secretfile.Source
	// SecretFile is nil if messages are not signed.
	SecretFile *secretfile.Source
	// secret stands in for that file once the webhook is removed.
	secret secret.Bytes
}

// postDeadline leaves most of a lease for the rest of a step.
const postDeadline = lease / 3

// webhookClient follows no redirect, which would take the message to a place that nobody configured.
var webhookClient = httpclient.New(httpclient.Options{
	Transport: httpclient.NewTransport(httpclient.Connections{NoConnectTimeout: true, NoKeepAlive: true}),
	Timeout:   postDeadline,
})

func (w Webhook) secrets() (target *url.URL, key secret.Bytes, err error) {
	raw := w.URL
	key = w.secret
	if w.URLFile != nil {
		if raw, err = w.URLFile.Read(); err != nil {
			return nil, key, fmt.Errorf("url_file: %w", err)
		}
	}
	if target, err = weburl.Parse(string(raw.Reveal())); err != nil {
		return nil, key, fmt.Errorf("the URL: %w", err)
	}
	if w.SecretFile != nil {
		if key, err = w.SecretFile.Read(); err != nil {
			return nil, key, fmt.Errorf("secret_file: %w", err)
		}
	}
	return target, key, nil
}

// Post sends one message.
func (w Webhook) Post(ctx context.Context, text string, now time.Time) error {
	target, key, err := w.secrets()
	if err != nil {
		return err
	}
	// Google Chat refuses a member that it does not know.
	body, err := json.Marshal(map[string]string{"text": text})
	if err != nil {
		return err
	}
	header := http.Header{"Content-Type": {"application/json; charset=utf-8"}}
	if key.Len() > 0 {
		mac := hmac.New(sha256.New, key.Reveal())
		fmt.Fprintf(mac, "%d.%s", now.Unix(), body)
		header.Set("Kacls-Signature", fmt.Sprintf("t=%d,v1=%x", now.Unix(), mac.Sum(nil)))
	}
	switch status, err := exchange(ctx, http.MethodPost, target, header, body); {
	case err != nil:
		return err
	case status/100 == 3:
		return fmt.Errorf("it answers with a redirect (status %d), and none is followed; configure the final URL", status)
	case status/100 != 2:
		return fmt.Errorf("it answers with status %d", status)
	}
	return nil
}

// Reach reads the files and asks the server for its root, so it posts nothing. It
// cannot tell whether the server knows the rest of the URL.
func (w Webhook) Reach(ctx context.Context) error {
	target, _, err := w.secrets()
	if err == nil {
		_, err = exchange(ctx, http.MethodHead, &url.URL{Scheme: target.Scheme, Host: target.Host, Path: "/"}, http.Header{}, nil)
	}
	return err
}

// exchange returns the status alone, since a body may repeat the URL.
func exchange(ctx context.Context, verb string, target *url.URL, header http.Header, body []byte) (int, error) {
	request, err := http.NewRequestWithContext(ctx, verb, target.String(), bytes.NewReader(body))
	if err != nil {
		return 0, withoutURL(err)
	}
	request.Header = header
	response, err := webhookClient.Do(request)
	if err != nil {
		return 0, withoutURL(err)
	}
	_ = response.Body.Close()
	return response.StatusCode, nil
}

// withoutURL names the cause in words of our own.
func withoutURL(err error) error {
	timeout, _ := errors.AsType[net.Error](err)
	errno, _ := errors.AsType[syscall.Errno](err)
	switch {
	case errors.As(err, new(*net.DNSError)):
		return errors.New("its host name cannot be resolved")
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return errors.New("its TLS certificate is not trusted, has expired or is for another name")
	case timeout != nil && timeout.Timeout():
		return fmt.Errorf("it does not answer within %v", postDeadline)
	case errno != 0:
		return fmt.Errorf("it cannot be reached: %w", errno)
	}
	return errors.New("the connection ended without an answer in HTTP")
}
