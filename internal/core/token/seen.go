package token

import (
	"bytes"
	"crypto/sha256"
	"sync"
	"time"
	"unique"
)

const (
	// seenIdentities is the size of each of two generations, at about 80 bytes a token.
	seenIdentities = 128 << 10
	// SeenAuthorizations is the same for Google's tokens. Most of those come only once,
	// so they have a cache of their own, and cannot push the users' out.
	SeenAuthorizations = 4 << 10
	// parsedBytes is the length of all the tokens of one kind whose claims are kept:
	// some 1,400 usual ones. Their claims take twice that.
	parsedBytes = 3 << 19
	// parsedAge is how long a full set of claims is kept before it starts afresh.
	parsedAge = time.Minute
)

// fingerprint is all that an issuer publishes of one key.
type fingerprint = unique.Handle[string]

// digest is the SHA-256 of a token's whole text.
type digest [sha256.Size]byte

// seen remembers which key verified a token's signature, and no decision: the
// token's times, audience and claims are checked again at each use, and so is
// that its issuer still publishes the key.
//
// It knows a token by its digest and holds no signature, so a copy of this
// memory gives nobody a token to present.
type seen struct {
	each int

	mu            sync.Mutex
	recent, older map[digest]fingerprint

	// parsed saves parsing the tokens that have come more than once.
	parsed      map[digest]*reading
	parsedSize  int
	parsedSince time.Time
}

// readingOf returns nil unless the token's reading has been kept.
func (s *seen) readingOf(token digest) *reading {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.parsed[token]
}

// signer returns the key that verified t before. A token that has thus come twice
// may well come again, so its reading is kept.
func (s *seen) signer(t *unverified) (fingerprint, bool) {
	if t.signer != (fingerprint{}) {
		return t.signer, true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	signer, ok := s.recent[t.digest]
	if !ok {
		signer, ok = s.older[t.digest]
	}
	if ok && !t.nestsToken {
		t.signer = signer
		s.keep(t)
	}
	return signer, ok
}

func (s *seen) keep(t *unverified) {
	// Making room for each newcomer would help nobody when more tokens go round than fit.
	startAfresh := s.parsedSize >= parsedBytes && time.Since(s.parsedSince) > parsedAge
	if s.parsed == nil || startAfresh {
		s.parsed = map[digest]*reading{}
		s.parsedSize = 0
		s.parsedSince = time.Now()
	}
	if s.parsedSize < parsedBytes && s.parsed[t.digest] == nil {
		s.parsed[t.digest] = t.reading
		s.parsedSize += len(t.raw)
	}
}

func (s *seen) add(t *unverified, signer fingerprint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A kept reading names a key that the issuer now publishes otherwise.
	delete(s.parsed, t.digest)
	if s.recent == nil || len(s.recent) == s.each {
		s.older = s.recent
		s.recent = map[digest]fingerprint{}
	}
	s.recent[t.digest] = signer
}

// nestsToken finds the tokens that some providers put inside their own: a JWT by
// how it begins, and others by the names that OAuth gives them. A false alarm
// costs only the time to parse the claims again.
func nestsToken(payload []byte) bool {
	return bytes.Contains(payload, []byte(`"eyJ`)) || bytes.Contains(payload, []byte(`_token"`))
}
