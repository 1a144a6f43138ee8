//go:build cgo && !linux

package pkcs11_test

import (
	"kacls/internal/custody/custodytest"
	"kacls/internal/custody/softhsmtest"
)

func hang(*softhsmtest.Token) custodytest.Fault { return nil }
