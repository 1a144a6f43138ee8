package activity

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

const (
	sketchSize = 2048
	// hashBits keeps a hash exact in any reader of JSON.
	hashBits = 53
)

// sketch holds the smallest hashes of a set, in rising order. How small the last
// of them is tells how large the set is.
type sketch []uint64

func hashOf(name string) uint64 {
	sum := sha256.Sum256([]byte(name))
	return binary.BigEndian.Uint64(sum[:]) >> (64 - hashBits)
}

func (s sketch) with(hash uint64) sketch {
	at, found := slices.BinarySearch(s, hash)
	if found || at >= sketchSize {
		return s
	}
	if len(s) >= sketchSize {
		s = s[:sketchSize-1]
	}
	return slices.Insert(s, at, hash)
}

func (s sketch) documents() Documents {
	if len(s) < sketchSize {
		return Documents{Count: uint64(len(s))}
	}
	largest := float64(s[sketchSize-1] + 1)
	estimate := float64(sketchSize-1) * (1 << hashBits) / largest
	return Documents{Count: uint64(estimate), Estimated: true}
}
