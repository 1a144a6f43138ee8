package auditlog

import (
	"encoding/hex"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
)

// DocumentOf names what the record shows its key version to protect: a resource, or
// one of Gmail's private keys. It is empty if no key was wrapped or opened.
func DocumentOf(r *audit.Record) string {
	switch {
	case r.Outcome != audit.Allowed, r.KeyVersion == 0:
		return ""
	case r.SPKIHash != nil:
		return "private key " + hex.EncodeToString(r.SPKIHash)
	}
	return r.ResourceName
}

// RequestsOf returns how many calls of Google's methods the record stands for.
func RequestsOf(r *audit.Record) uint64 {
	switch {
	case r.Operation == protocol.AuditSuppressed:
		return r.Count
	case r.Operation.IsMethod():
		return 1
	}
	return 0
}
