package vault

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"kacls/internal/base/lock"
	"kacls/internal/base/secret"
)

const renewRetry = 5 * time.Second

// account keeps a token alive, and gets another when Vault refuses it.
type account struct {
	config Config
	client *client
	// current is a new pointer after each sign-in, even for the same token.
	current atomic.Pointer[secret.Bytes]
	mu      lock.Mutex
	// failures are the sign-ins that did not help. Counting them keeps a policy that
	// denies the key from costing a token a request.
	failures *rate.Limiter

	life context.Context
	end  context.CancelFunc
	// These need mu to be held.
	signInError  error
	stopRenewing context.CancelFunc
}

func newAccount(ctx context.Context, c Config) (*account, error) {
	client, err := c.newClient()
	if err != nil {
		return nil, err
	}
	a := &account{
		config: c, client: client,
		failures: rate.NewLimiter(rate.Every(2*time.Second), 3), stopRenewing: func() {},
	}
	a.life, a.end = context.WithCancel(context.Background())
	if err := a.replace(ctx, func(*secret.Bytes) {}); err != nil {
		a.close()
		return nil, err
	}
	return a, nil
}

// write takes a refusal as the end of the token: Vault says the same of one that
// has expired, or has no uses left, as of a missing permission.
func (a *account) write(ctx context.Context, path string, body fields) (reply answer, err error) {
	var tried *secret.Bytes
	try := func(token *secret.Bytes) (settled bool) {
		if token != tried {
			tried = token
			reply, err = a.client.write(ctx, *token, path, body)
		}
		return !refusedWith(err, http.StatusForbidden)
	}
	if try(a.current.Load()) {
		return reply, err
	}
	if err := a.mu.Lock(ctx); err != nil {
		return answer{}, err
	}
	if a.current.Load() != tried {
		// Another caller has signed in, and all who waited try its token side by side.
		a.mu.Unlock()
		if try(a.current.Load()) {
			return reply, err
		}
		if err := a.mu.Lock(ctx); err != nil {
			return answer{}, err
		}
	}
	defer a.mu.Unlock()
	if try(a.current.Load()) {
		return reply, err
	}
	if a.failures.Tokens() >= 1 {
		helped := false
		if a.signInError = a.replace(ctx, func(fresh *secret.Bytes) { helped = try(fresh) }); !helped {
			a.failures.Allow()
		}
	}
	if a.signInError != nil {
		return answer{}, fmt.Errorf("%w; then %w", err, a.signInError)
	}
	return reply, err
}

// replace signs in. first has the token before any other caller, since it may be
// good for only one use.
func (a *account) replace(ctx context.Context, first func(*secret.Bytes)) error {
	token, wait, err := a.signIn(ctx)
	if err != nil {
		return fmt.Errorf("signing in to Vault: %w", err)
	}
	first(&token)
	a.current.Store(&token)
	a.stopRenewing()
	renewing, stop := context.WithCancel(a.life)
	a.stopRenewing = stop
	go a.keepAlive(renewing, token, wait)
	return nil
}

// signIn also returns how long to wait before renewing the token.
func (a *account) signIn(ctx context.Context) (secret.Bytes, time.Duration, error) {
	credential, err := a.config.credential.Read()
	if err != nil {
		return secret.Bytes{}, 0, err
	}
	text := string(credential.Reveal())
	if a.config.auth == byToken {
		return credential, a.renew(ctx, credential), nil
	}
	login := func(body fields) (answer, error) {
		reply, err := a.client.write(ctx, secret.Bytes{}, "auth/"+a.config.authMount+"/login", body)
		if r, ok := errors.AsType[*refusal](err); ok {
			r.message = strings.ReplaceAll(r.message, text, "[secret]")
		}
		return reply, err
	}
	var reply answer
	if c := a.config; c.auth == byAppRole {
		reply, err = roleID{a.client.address.String(), a.client.header.Get(namespaceHeader), c.authMount, c.role}.guard(ctx, credential, func() (answer, error) {
			return login(fields{"role_id": c.role, "secret_id": text})
		})
	} else {
		reply, err = login(fields{"role": c.role, "jwt": text})
	}
	if err != nil {
		return secret.Bytes{}, 0, err
	}
	if reply.Auth.Token == "" {
		return secret.Bytes{}, 0, errors.New("the answer holds no token")
	}
	return secret.New([]byte(reply.Auth.Token)), reply.halfLife(), nil
}

// keepAlive renews in the background, because a key may go unused for longer
// than its token lasts.
func (a *account) keepAlive(ctx context.Context, token secret.Bytes, wait time.Duration) {
	for wait > 0 {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
			wait = a.renew(ctx, token)
		}
	}
}

// renew returns the time until the next renewal, or zero if there can be none.
func (a *account) renew(ctx context.Context, token secret.Bytes) time.Duration {
	reply, err := a.client.write(ctx, token, "auth/token/renew-self", nil)
	switch {
	case refusedWith(err, http.StatusBadRequest), refusedWith(err, http.StatusForbidden):
		return 0
	case err != nil:
		return renewRetry
	}
	return reply.halfLife()
}

func (a answer) halfLife() time.Duration {
	if !a.Auth.Renewable {
		return 0
	}
	return time.Duration(a.Auth.Seconds) * time.Second / 2
}

// close revokes a token of its own making, or each use of a root key would
// leave one behind. One that it cannot revoke expires.
func (a *account) close() {
	a.end()
	if token := a.current.Load(); token != nil && a.config.auth != byToken {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_, _ = a.client.write(ctx, *token, "auth/token/revoke-self", nil)
	}
	a.client.transport.CloseIdleConnections()
}
