package site

import (
	"net/http/httptest"
	"strings"
	"testing"
)

// KeyAddress is one of several places where the same key answers.
type KeyAddress struct {
	URI string
	// Close takes this address away, and leaves the others.
	Close func()
}

// TransitKeyAt is [Site.TransitKey] for a key that has so many addresses.
func (s *Site) TransitKeyAt(t *testing.T, count int) []KeyAddress {
	t.Helper()
	vault, uri := s.TransitKey(t)
	addresses := make([]KeyAddress, count)
	for i := range addresses {
		front := httptest.NewServer(vault)
		t.Cleanup(front.Close)
		addresses[i] = KeyAddress{URI: strings.Replace(uri, vault.URL, front.URL, 1), Close: front.Close}
	}
	return addresses
}
