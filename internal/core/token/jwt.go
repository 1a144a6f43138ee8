package token

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/core/protocol"
)

// MaxSize is the longest token, in bytes.
const MaxSize = 32 << 10

// reading is what follows from a token's text alone. Once kept, it does not change.
// It outlives the request, so it must hold neither that text nor the signature.
type reading struct {
	field  *field
	digest digest
	claims Claims
	// nestsToken means that a claim may be a token itself, so the reading is never kept.
	nestsToken bool

	issuer                     string
	audiences                  []string
	expires, issued, notBefore time.Time
	// flaw is what is wrong with those times. It is told only if the signature holds.
	flaw error
	// signer is set in a reading that is kept.
	signer fingerprint
}

// unverified is a token that has been taken apart and is not yet trusted.
type unverified struct {
	raw string
	*reading

	// Set by readHeader.
	header            header
	algorithm         *algorithm
	signed, signature []byte
}

// header has no place for a key that a token names or holds (jku, x5u, jwk, x5c):
// only the issuer's published keys count.
type header struct {
	Algorithm string          `json:"alg"`
	KeyID     string          `json:"kid"`
	Critical  *jsontext.Value `json:"crit"`
	Base64    *jsontext.Value `json:"b64"`
}

// parse reads just the claims, which name the issuer. The rest is read only if
// the signature has to be verified.
func (v *Verifier) parse(f *field, raw string) (*unverified, error) {
	if len(raw) > MaxSize {
		return nil, f.refuse(protocol.FieldTooLarge, "is longer than %d bytes", MaxSize)
	}
	// A token from a file ends in a line break, which base64 gives no meaning.
	raw = strings.ReplaceAll(strings.ReplaceAll(raw, "\n", ""), "\r", "")
	sum := sha256.Sum256([]byte(raw))
	if kept := v.seen[f].readingOf(sum); kept != nil {
		return &unverified{raw: raw, reading: kept}, nil
	}
	_, rest, _ := strings.Cut(raw, ".")
	encoded, _, whole := strings.Cut(rest, ".")
	payload, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || !whole {
		return nil, f.notJWT()
	}
	// Unlike encoding/json, this parser refuses a repeated name and invalid
	// UTF-8, and does not take EMAIL for email.
	var value any
	err = json.Unmarshal(payload, &value)
	claims, isObject := value.(map[string]any)
	if err != nil || !isObject {
		return nil, f.refuse(f.malformed, "has claims that are not one JSON object with each name once")
	}
	r := reader{claims: claims, field: f}
	if !r.has("exp") {
		r.fail("is missing the claim exp")
	}
	read := &reading{
		field:      f,
		digest:     sum,
		claims:     claims,
		nestsToken: nestsToken(payload),
		audiences:  r.audiences(),
		expires:    r.time("exp"),
		issued:     r.time("iat"),
		notBefore:  r.time("nbf"),
	}
	read.issuer, _ = claims["iss"].(string)
	read.flaw = r.err
	return &unverified{raw: raw, reading: read}, nil
}

func (f *field) notJWT() error {
	return f.refuse(f.malformed, "is not a JWT signed with an RS, PS or ES algorithm")
}

// readHeader takes as signed the very text that the claims were read from.
func (t *unverified) readHeader() error {
	first, rest, _ := strings.Cut(t.raw, ".")
	_, last, _ := strings.Cut(rest, ".")
	text, textErr := base64.RawURLEncoding.DecodeString(first)
	signature, signatureErr := base64.RawURLEncoding.DecodeString(last)
	// The parser's errors may quote the token, so they are dropped.
	if textErr != nil || signatureErr != nil || json.Unmarshal(text, &t.header) != nil {
		return t.field.notJWT()
	}
	if t.algorithm = algorithms[t.header.Algorithm]; t.algorithm == nil {
		return t.field.notJWT()
	}
	if t.header.Critical != nil || t.header.Base64 != nil {
		return t.field.refuse(t.field.malformed, "asks for an extension (crit or b64) that is not supported")
	}
	t.signed, t.signature = []byte(t.raw[:len(t.raw)-len(last)-1]), signature
	return nil
}

func (t *unverified) verifiesUnder(key PublicKey) bool {
	return t.algorithm.verifies(key.jwk.Key, t.signed, t.signature)
}

func (t *unverified) untrustedIssuer() error {
	return t.field.refuse(t.field.issuer, "claims the issuer %s, which is not trusted for %s", protocol.Quote(t.issuer), t.field.name)
}

// names reports whether the token may mean the key with that id.
func (t *unverified) names(id string) bool {
	return t.header.KeyID == "" || id == "" || id == t.header.KeyID
}

// signedBy returns the one of keys that verifies the token, or nil, and whether
// any of them has the id that the token names.
func (t *unverified) signedBy(keys []PublicKey) (signer *PublicKey, known bool) {
	for i, key := range keys {
		if !t.names(key.ID()) {
			continue
		}
		known = true
		if key.jwk.Algorithm != "" && key.jwk.Algorithm != t.header.Algorithm {
			continue
		}
		if t.verifiesUnder(key) {
			return &keys[i], true
		}
	}
	return nil, known
}

// checkSignature verifies the token by the keys of its own issuer alone.
func (t *unverified) checkSignature(ctx context.Context, set *keySet, cache *seen) error {
	state := set.state.Load()
	if earlier, ok := cache.signer(t); ok && slices.ContainsFunc(state.usable(), func(k PublicKey) bool { return k.fingerprint == earlier }) {
		return nil
	}
	if err := t.readHeader(); err != nil {
		return err
	}
	signer, known := t.signedBy(state.usable())
	var outage error
	if signer == nil {
		// The issuer may have rotated, with a new key id or with the same.
		stale := state
		if state, outage = set.refetch(ctx); state != stale {
			signer, known = t.signedBy(state.usable())
		}
	}
	switch {
	case signer != nil:
		cache.add(t, signer.fingerprint)
		return nil
	case !known && outage != nil:
		return t.field.refuse(protocol.IssuerKeysUnavailable, "cannot be verified now: its issuer's keys are unavailable").Because(outage)
	}
	return t.field.refuse(t.field.signature, "%s", t.whyUnsigned(state, known))
}

// whyUnsigned finds the cause for a token that none of an issuer's keys verifies.
func (t *unverified) whyUnsigned(state *keyState, known bool) string {
	for _, key := range state.usable() {
		if label := key.jwk.Algorithm; t.names(key.ID()) && label != "" && label != t.header.Algorithm {
			// Only a signature that holds shows that the label is what is wrong.
			if t.verifiesUnder(key) {
				return fmt.Sprintf("is signed with %s, and its issuer publishes that key for %s alone (alg); make the two agree at the issuer", t.header.Algorithm, label)
			}
		}
	}
	if known {
		return "has a signature that its issuer's key does not verify"
	}
	if i := slices.IndexFunc(state.Skipped, func(s Skipped) bool { return s.ID == t.header.KeyID }); i >= 0 {
		return fmt.Sprintf("names a key of its issuer that is skipped, because it %v", state.Skipped[i].Reason)
	}
	return "is signed by a key that its issuer does not publish"
}

// signed is a token whose signature holds.
type signed reading

func (s *signed) reader() *reader { return &reader{claims: s.claims, field: s.field} }

func (s *signed) checkTimes(now time.Time, leeway time.Duration) error {
	if !now.Before(s.expires.Add(leeway)) {
		return s.field.refuse(s.field.expired, "expired at %s", s.expires.UTC().Format(time.RFC3339))
	}
	for _, start := range [...]time.Time{s.issued, s.notBefore} {
		if start.After(now.Add(leeway)) {
			return s.field.refuse(s.field.notYetValid, "is not valid until %s; check the clocks of the issuer and of this service", start.UTC().Format(time.RFC3339))
		}
	}
	return nil
}

func (s *signed) isFor(audiences ...string) bool {
	return slices.ContainsFunc(s.audiences, func(a string) bool { return slices.Contains(audiences, a) })
}

func (s *signed) wrongAudience() error {
	if len(s.audiences) == 0 {
		return s.field.refuse(s.field.audience, "has no audience (aud)")
	}
	return s.field.refuse(s.field.audience, "is for the audience %s, which is not configured for its issuer", protocol.Quote(strings.Join(s.audiences, " ")))
}
