package token

import (
	"crypto/sha256"
	"sync"
	"unique"
)

// seenEach is the size of each of the two generations, about 2 MB.
const seenEach = 32 << 10

// fingerprint is all that an issuer publishes of one key.
type fingerprint = unique.Handle[string]

// seen remembers which key verified a token's signature, and nothing else: the
// token's times, audience and claims are checked again at each use, and so is
// that its issuer still publishes the key.
type seen struct {
	mu            sync.Mutex
	recent, older map[[sha256.Size]byte]fingerprint
}

func (s *seen) signer(token [sha256.Size]byte) (fingerprint, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, ok := s.recent[token]
	if !ok {
		key, ok = s.older[token]
	}
	return key, ok
}

func (s *seen) add(token [sha256.Size]byte, signer fingerprint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recent == nil || len(s.recent) == seenEach {
		s.older, s.recent = s.recent, map[[sha256.Size]byte]fingerprint{}
	}
	s.recent[token] = signer
}
