package console

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"kacls/internal/app/config"
	"kacls/internal/base/address"
	"kacls/internal/base/httpclient"
	"kacls/internal/base/secretfile"
	"kacls/internal/base/textfile"
	"kacls/internal/core/audit"
	"kacls/internal/core/perimeter"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/core/token"
)

const providerDeadline = 8 * time.Second

// session is who has signed in.
type session struct {
	Email    address.Email `json:"email"`
	Provider string        `json:"provider"`
	CSRF     string        `json:"csrf"`
	// SignOuts is how often the person had signed out before.
	SignOuts uint64 `json:"sign_outs,omitzero"`
	// Aliases are the token's other addresses, on which a block counts too.
	Aliases []address.Email `json:"aliases,omitempty"`
}

func (s session) addresses() []address.Email { return append([]address.Email{s.Email}, s.Aliases...) }

// attempt ties the provider's answer to the browser that asked for it.
type attempt struct {
	State    string `json:"state"`
	Nonce    string `json:"nonce"`
	Verifier string `json:"verifier"`
	// Next is the console's path to go on to.
	Next string `json:"next"`
}

func signInFailed(status int, format string, args ...any) error {
	return &problem{status, "Sign-in failed", fmt.Sprintf(format, args...)}
}

// adminsProvider returns the zero value if there is none.
func adminsProvider(cfg *config.Config) token.Provider {
	if i := slices.IndexFunc(cfg.Tokens.Providers, func(p token.Provider) bool { return p.Name == cfg.Admins.Provider }); i >= 0 {
		return cfg.Tokens.Providers[i]
	}
	return token.Provider{}
}

func (c *Console) oauthClient(ctx context.Context, cfg *config.Config) (*oauth2.Config, error) {
	provider := adminsProvider(cfg)
	if provider.Name == "" || cfg.Console.ClientID == "" {
		return nil, signInFailed(http.StatusServiceUnavailable, "The console is no longer configured.")
	}
	endpoints, err := c.discovery.of(ctx, provider)
	if err != nil {
		c.logger.Warn("the console cannot reach the admins' identity provider", "error", err)
		return nil, signInFailed(http.StatusServiceUnavailable, "The identity provider cannot be reached. The service's log has the cause.")
	}
	return &oauth2.Config{ClientID: cfg.Console.ClientID, Endpoint: endpoints, RedirectURL: c.url.Method("callback"), Scopes: []string{"openid", "email", "profile"}}, nil
}

func (c *Console) beginSignIn(v *visit) error { return c.redirectToProvider(v, "/") }

func (c *Console) redirectToProvider(v *visit, next string) error {
	ctx, cancel := context.WithTimeout(v.r.Context(), providerDeadline)
	defer cancel()
	client, err := c.oauthClient(ctx, c.Current())
	if err != nil {
		return err
	}
	const longestNext = 1500 // A cookie holds 4 KiB.
	if len(next) > longestNext {
		next = "/"
	}
	a := attempt{State: rand.Text(), Nonce: rand.Text(), Verifier: oauth2.GenerateVerifier(), Next: next}
	if err := setCookie(v, signInCookie, a); err != nil {
		return err
	}
	http.Redirect(v.w, v.r, client.AuthCodeURL(a.State, oauth2.S256ChallengeOption(a.Verifier), oauth2.SetAuthURLParam("nonce", a.Nonce)), http.StatusSeeOther)
	return nil
}

func (c *Console) finishSignIn(v *visit) error {
	a, ok := readCookie[attempt](v, signInCookie)
	query := v.r.URL.Query()
	if !ok || query.Get("state") != a.State {
		return signInFailed(http.StatusBadRequest, "This sign-in took too long, or was begun in another tab or browser. Try again.")
	}
	clearCookie(v, signInCookie)
	if query.Has("error") {
		return signInFailed(http.StatusForbidden, "The identity provider answered %s.", protocol.Quote(query.Get("error")))
	}
	cfg := c.Current()
	who, err := c.identify(v.r.Context(), cfg, a, query.Get("code"))
	if err != nil {
		return err
	}

	v.session = session{Email: who.Email(), Aliases: who.Addresses()[1:], Provider: who.Provider(), CSRF: rand.Text()}
	record := audit.Record{Operation: protocol.ConsoleSignIn, Role: string(c.roleOf(v.session))}
	var refused error
	if record.Role == "" {
		record.Outcome, record.Refusal, refused = audit.Refused, protocol.NotAdmin, notListed(who.Email())
	} else if !meets(cfg.Console.Require, who, v.actor().ClientIP, &record) {
		record.Outcome, record.Refusal = audit.Refused, protocol.PerimeterDenied
		refused = signInFailed(http.StatusForbidden, "Your sign-in does not meet this console's condition (console.require), which may ask for a second factor or a network.")
	}
	if err := cmp.Or(v.record(record), refused); err != nil {
		return err
	}
	if v.session.SignOuts, err = v.countSignOuts(); err != nil {
		return err
	}
	c.startCheckup()
	if err := setCookie(v, sessionCookie, v.session); err != nil {
		return err
	}
	return v.redirect(a.Next)
}

// meets adds to the record why the condition does not hold, if it does not.
func meets(condition *perimeter.Expression, who *token.Identity, ip netip.Addr, record *audit.Record) bool {
	if condition == nil {
		return true
	}
	rule := perimeter.Rule{Name: "console.require", Require: condition, Operations: []protocol.Operation{protocol.ConsoleSignIn}}
	seen := audit.Record{Operation: protocol.ConsoleSignIn, User: who.Email(), IdentityProvider: who.Provider(), ClientIP: ip, Time: time.Now()}
	err := (&service.Settings{Policy: perimeter.Policy{rule}, Recorded: rule.Reads()}).ApplyRules(&seen, who.Claims(), nil)
	record.Rule, record.Evidence = seen.Rule, seen.Evidence
	return err == nil
}

// identify trades the code for an ID token, and verifies that as the service
// would any other, but for the console's client id alone.
func (c *Console) identify(ctx context.Context, cfg *config.Config, a attempt, code string) (*token.Identity, error) {
	ctx, cancel := context.WithTimeout(ctx, providerDeadline)
	defer cancel()
	raw, err := c.exchange(ctx, cfg, a, code)
	if err != nil {
		return nil, err
	}
	trusted := cfg.Tokens
	trusted.Providers = slices.Clone(trusted.Providers)
	for i, p := range trusted.Providers {
		if trusted.Providers[i].Audiences = nil; p.Name == cfg.Admins.Provider {
			trusted.Providers[i].Audiences = []string{cfg.Console.ClientID}
		}
	}
	who, err := c.Service.Settings().Verifier.With(trusted).Identity(ctx, raw, time.Now())
	if err != nil {
		return nil, signInFailed(http.StatusForbidden, "The provider's answer was refused: %s.", protocol.RefusalOf(err).Message)
	}
	_, delegated := who.Delegation()
	if claims := who.Claims(); delegated || claims["nonce"] != a.Nonce || claims["azp"] != nil && claims["azp"] != cfg.Console.ClientID {
		return nil, signInFailed(http.StatusForbidden, "The provider's token was not made for this sign-in.")
	}
	return who, nil
}

func (c *Console) exchange(ctx context.Context, cfg *config.Config, a attempt, code string) (string, error) {
	client, err := c.oauthClient(ctx, cfg)
	if err != nil {
		return "", err
	}
	if path := cfg.Console.ClientSecretFile; path == "" {
		client.Endpoint.AuthStyle = oauth2.AuthStyleInParams
	} else if client.ClientSecret, err = readSecret(path); err != nil {
		return "", fmt.Errorf("console.client_secret_file: %w", err)
	}
	transport, err := adminsProvider(cfg).Keys.Transport(nil)
	if err != nil {
		return "", err
	}
	// It follows no redirect, which could carry the code and the secret elsewhere.
	direct := httpclient.New(httpclient.Options{Transport: transport})
	tokens, err := client.Exchange(context.WithValue(ctx, oauth2.HTTPClient, direct), code, oauth2.VerifierOption(a.Verifier))
	// The library's messages quote the reply, which may hold tokens.
	if answer, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return "", signInFailed(http.StatusForbidden, "The identity provider refused the code with %s. Check the console's client ID and secret.", protocol.Quote(answer.ErrorCode))
	} else if err != nil {
		return "", signInFailed(http.StatusServiceUnavailable, "The identity provider gave no usable answer. Try again.")
	}
	raw, _ := tokens.Extra("id_token").(string)
	return raw, nil
}

func readSecret(path string) (string, error) {
	if err := secretfile.Check(path); err != nil {
		return "", err
	}
	text, err := textfile.Read(path)
	return strings.TrimSpace(string(text)), err
}
