// Package api calls the part of the Gmail API that holds users' key pairs and
// identities, as a service account with domain-wide delegation.
package api

import (
	"bytes"
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/go-json-experiment/json"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/jwt"

	"kacls/internal/base/address"
	"kacls/internal/base/httpclient"
	"kacls/internal/base/secret"
	"kacls/internal/base/textfile"
	"kacls/internal/base/weburl"
	"kacls/internal/core/mailkey"
)

const (
	// Endpoint is where Google serves the API.
	Endpoint = "https://gmail.googleapis.com"
	// Scope is what the service account must be delegated.
	Scope = "https://www.googleapis.com/auth/gmail.settings.basic"

	maxReply = 16 << 20
)

// Client is a service account.
type Client struct {
	// Wait passes the time before another attempt. It is told why.
	Wait func(ctx context.Context, delay time.Duration, cause error) error

	endpoint weburl.Base
	http     *http.Client
	account  func(subject address.Email) *jwt.Config
}

// New reads the JSON key of a service account. It contacts no server.
func New(credentialsPath, endpoint string) (*Client, error) {
	base, err := weburl.ParseBase(endpoint)
	if err != nil {
		return nil, fmt.Errorf("--endpoint: %w", err)
	}
	text, err := textfile.Read(credentialsPath)
	if err != nil {
		return nil, err
	}
	var file struct {
		Type     string `json:"type"`
		Email    string `json:"client_email"`
		KeyID    string `json:"private_key_id"`
		Key      string `json:"private_key"`
		TokenURL string `json:"token_uri"`
	}
	// The parser's error is left out, as it can quote the key.
	if json.Unmarshal(text, &file) != nil || file.Type != "service_account" || file.Email == "" {
		return nil, fmt.Errorf("%s is not the JSON key of a service account, as the Google Cloud console gives it", credentialsPath)
	}
	if _, err := weburl.Parse(file.TokenURL); err != nil {
		return nil, fmt.Errorf("%s: token_uri: %w", credentialsPath, err)
	}
	key, err := mailkey.Parse(secret.New([]byte(file.Key)))
	if err != nil {
		return nil, fmt.Errorf("%s: private_key: %w", credentialsPath, err)
	}
	der, err := key.PKCS8()
	return &Client{
		Wait: Sleep, endpoint: base,
		http: httpclient.New(httpclient.Options{Timeout: time.Minute}),
		account: func(subject address.Email) *jwt.Config {
			return &jwt.Config{
				Email: file.Email, PrivateKeyID: file.KeyID, TokenURL: file.TokenURL, Scopes: []string{Scope}, Subject: string(subject),
				PrivateKey: pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der.Reveal()}),
			}
		},
	}, err
}

// Mailbox is the settings of one user.
type Mailbox struct {
	client *Client
	user   address.Email
	tokens oauth2.TokenSource
}

// Mailbox acts as user.
func (c *Client) Mailbox(ctx context.Context, user address.Email) *Mailbox {
	return &Mailbox{c, user, c.account(user).TokenSource(context.WithValue(ctx, oauth2.HTTPClient, c.http))}
}

// call makes one attempt at a request. in is nil if there is no body.
func (m *Mailbox) call(ctx context.Context, method, path string, in, out any) error {
	token, err := m.tokens.Token()
	if err != nil {
		return tokenError(err)
	}
	var body []byte
	if in != nil {
		if body, err = json.Marshal(in); err != nil {
			return err
		}
	}
	target := m.client.endpoint.Method("gmail/v1/users/" + url.PathEscape(string(m.user)) + "/settings/cse/" + path)
	request, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if in != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	token.SetAuthHeader(request)
	response, err := m.client.http.Do(request)
	if err != nil {
		return &transient{error: err}
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, maxReply))
	switch {
	case err != nil:
		return &transient{error: fmt.Errorf("reading Gmail's reply: %w", err)}
	case response.StatusCode/100 != 2:
		return replyError(response, text)
	case len(text) > 0 && json.Unmarshal(text, out) != nil:
		return errors.New("the reply is not the JSON of the Gmail API; check --endpoint")
	}
	return nil
}

// Refusal is an answer of the API other than success.
type Refusal struct {
	Status int
	// Exists says that Gmail has what it was asked to create.
	Exists  bool
	message string
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("the Gmail API answered %d %q", r.Status, r.message)
}

func replyError(response *http.Response, text []byte) error {
	var reply struct {
		Error struct {
			Message string `json:"message"`
			Errors  []struct {
				Reason string `json:"reason"`
			} `json:"errors"`
		} `json:"error"`
	}
	_ = json.Unmarshal(text, &reply) // A proxy's error page is no JSON.
	err := &Refusal{Status: response.StatusCode, message: reply.Error.Message}
	for _, cause := range reply.Error.Errors {
		err.Exists = err.Exists || cause.Reason == "alreadyExists"
		// Gmail reports these with 403.
		if cause.Reason == "rateLimitExceeded" || cause.Reason == "userRateLimitExceeded" {
			return &transient{err, response.Header}
		}
	}
	return byStatus(err, response)
}

func tokenError(err error) error {
	refused, ok := errors.AsType[*oauth2.RetrieveError](err)
	if !ok {
		return &transient{error: err}
	}
	var reply struct {
		Code        string `json:"error"`
		Description string `json:"error_description"`
	}
	_ = json.Unmarshal(refused.Body, &reply) // As above.
	hints := map[string]string{
		"unauthorized_client": "; give the service account domain-wide delegation of " + Scope,
		"invalid_grant":       "; check that this is a user's primary address, that the account's key is active, and this machine's clock",
	}
	err = fmt.Errorf("signing in as the user: %d %q %q%s", refused.Response.StatusCode, reply.Code, reply.Description, hints[reply.Code])
	return byStatus(err, refused.Response)
}
