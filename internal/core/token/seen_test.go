package token_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"log/slog"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-json-experiment/json"

	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/testkit"
)

func TestSeenTokenIsStillChecked(t *testing.T) {
	t.Parallel()
	source := token.Source{URL: "http://127.0.0.1/keys"}
	type attempt func(i *slowIssuer, raw string) error
	authorization := func(v *token.Verifier, raw string) error {
		_, err := v.Authorization(context.Background(), raw, time.Now())
		return err
	}
	for name, c := range map[string]struct {
		again attempt
		want  protocol.Code
	}{
		"expired": {func(i *slowIssuer, raw string) error {
			time.Sleep(time.Hour)
			return authorization(i.verifier, raw)
		}, protocol.AuthzExpired},
		"key withdrawn": {func(i *slowIssuer, raw string) error {
			i.rotate()
			i.pass(7 * time.Minute)
			return authorization(i.verifier, raw)
		}, protocol.AuthzSignature},
		"key replaced under its id": {func(i *slowIssuer, raw string) error {
			old := i.rotate()
			i.key.Load().KeyID = old.KeyID
			i.pass(7 * time.Minute)
			return authorization(i.verifier, raw)
		}, protocol.AuthzSignature},
		"issuer removed by a reload": {func(i *slowIssuer, raw string) error {
			return authorization(i.verifier.With(token.Settings{}), raw)
		}, protocol.AuthzIssuer},
		"other keys after a reload": {func(i *slowIssuer, raw string) error {
			i.rotate()
			return authorization(i.verifier.With(token.Settings{Authorizers: []token.Authorizer{{Issuer: "slow", Keys: token.Source{URL: source.URL + "2"}}}}), raw)
		}, protocol.AuthzSignature},
		"in the other field, whose issuer has the same name and other keys": {func(i *slowIssuer, raw string) error {
			i.rotate()
			_, err := i.verifier.Identity(context.Background(), raw, time.Now())
			return err
		}, protocol.AuthnSignature},
		"signature changed": {func(i *slowIssuer, raw string) error {
			return authorization(i.verifier, raw[:len(raw)-10]+"AAAAAAAAAA")
		}, protocol.AuthzSignature},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testkit.OnSimulatedClock(t, func(t *testing.T) {
				i := newSlowIssuer()
				i.verifier = token.NewVerifier(token.Settings{
					Authorizers: []token.Authorizer{{Issuer: "slow", Keys: source}},
					Providers:   []token.Provider{{Issuer: "slow", Keys: token.Source{URL: source.URL + "3"}, Audiences: []string{token.AuthorizationAudience}}},
				}, i, slog.New(slog.DiscardHandler))
				payload, err := json.Marshal((&sandbox.Issuer{Name: "slow"}).Authorization("https://kacls.example.com", "alice@example.com", token.RoleReader, "doc"))
				if err != nil {
					t.Fatal(err)
				}
				raw := sandbox.SignPayload(*i.key.Load(), payload, nil)
				for range 2 {
					if err := authorization(i.verifier, raw); err != nil {
						t.Fatal(err)
					}
				}
				if err := c.again(i, raw); err == nil || protocol.RefusalOf(err).Code != c.want {
					t.Errorf("got %v, want the refusal %q", err, c.want)
				}
			})
		})
	}
}

// Requests share a kept reading, so the race detector watches this.
func TestSeenTokenFollowsItsKey(t *testing.T) {
	t.Parallel()
	testkit.OnSimulatedClock(t, func(t *testing.T) {
		i := newSlowIssuer()
		payload, err := json.Marshal((&sandbox.Issuer{Name: "slow"}).Authorization("https://kacls.example.com", "alice@example.com", token.RoleReader, "doc").
			With("exp", time.Now().Add(time.Hour).Unix()))
		if err != nil {
			t.Fatal(err)
		}
		key := i.key.Load()
		raw := sandbox.SignPayload(*key, payload, nil)
		unnamed, relabelled := *key, *key
		unnamed.KeyID, relabelled.Algorithm = "", "ES384"
		for step, published := range []*jose.JSONWebKey{key, &unnamed, &relabelled, key} {
			i.key.Store(published)
			i.pass(7 * time.Minute)
			var requests sync.WaitGroup
			for range 16 {
				requests.Go(func() {
					for range 4 {
						if _, err := i.verifier.Authorization(t.Context(), raw, time.Now()); (err != nil) != (published == &relabelled) {
							t.Errorf("step %d: got %v", step, err)
						}
					}
				})
			}
			requests.Wait()
		}
	})
}

func TestSeenKeepsNoToken(t *testing.T) {
	t.Parallel()
	const inner = "bearer-of-another-service"
	for name, c := range map[string]struct {
		claim string
		value any
		// kept is whether the other claims are remembered, which shows that the search can find them.
		kept bool
	}{
		"an ordinary token":      {"name", "Alice", true},
		"one with a JWT inside":  {"upstream", []string{"eyJ" + inner}, false},
		"one with another token": {"upstream", map[string]string{"access_token": inner}, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testkit.OnSimulatedClock(t, func(t *testing.T) {
				i := newSlowIssuer()
				issuer := &sandbox.Issuer{Name: "slow"}
				claims := issuer.Authorization("https://kacls.example.com", "alice@example.com", token.RoleReader, "doc")
				payload, err := json.Marshal(claims.With(c.claim, c.value))
				if err != nil {
					t.Fatal(err)
				}
				raw := sandbox.SignPayload(*i.key.Load(), payload, nil)
				for range 3 {
					if _, err := i.verifier.Authorization(t.Context(), raw, time.Now()); err != nil {
						t.Fatal(err)
					}
				}

				held := textIn(reflect.ValueOf(i.verifier).Elem().FieldByName("seen"))
				if kept := bytes.Contains(held, []byte("alice@example.com")); kept != c.kept {
					t.Errorf("the claims are kept: %t, want %t", kept, c.kept)
				}
				encoded := raw[strings.LastIndex(raw, ".")+1:]
				signature, err := base64.RawURLEncoding.DecodeString(encoded)
				if err != nil {
					t.Fatal(err)
				}
				if bytes.Contains(held, []byte(encoded)) || bytes.Contains(held, signature) {
					t.Error("the cache holds the token's signature")
				}
				if bytes.Contains(held, []byte(inner)) {
					t.Error("the cache holds the token inside the token")
				}
			})
		})
	}
}

// textIn joins all the strings and bytes that can be reached from v.
func textIn(v reflect.Value) (text []byte) {
	switch v.Kind() {
	case reflect.String:
		return []byte(v.String())
	case reflect.Uint8:
		return []byte{byte(v.Uint())}
	case reflect.Pointer, reflect.Interface:
		return textIn(v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			text = append(text, textIn(v.Field(i))...)
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			text = append(text, textIn(v.Index(i))...)
		}
	case reflect.Map:
		for _, key := range v.MapKeys() {
			text = append(text, textIn(key)...)
			text = append(text, textIn(v.MapIndex(key))...)
		}
	default:
	}
	return text
}
