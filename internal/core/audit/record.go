// Package audit writes the record of what the service did.
// docs/reference/formats.md gives the format.
package audit

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/base/address"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
)

// Outcome is how an operation ended.
type Outcome string

// The outcomes.
const (
	Allowed Outcome = "allowed"
	Refused Outcome = "refused" // a check failed
	Failed  Outcome = "error"   // the service could not do its work
	Pending Outcome = "pending" // a change has begun, and a later record says how it ended
)

// Record is one operation. Whatever it says of a caller comes from a verified
// token, except Reason and Detail.
type Record struct {
	Time      time.Time          `json:"time"`
	RequestID string             `json:"request_id"`
	Operation protocol.Operation `json:"operation"`
	Outcome   Outcome            `json:"outcome"`
	Refusal   protocol.Code      `json:"refusal,omitzero"`

	User         address.Email `json:"user"`
	ResourceName string        `json:"resource_name"`
	Reason       string        `json:"reason"`

	// PerimeterID is the sealed value once a blob is open, else the token's.
	PerimeterID      string `json:"perimeter_id,omitzero"`
	App              string `json:"app,omitzero"`
	Role             string `json:"role,omitzero"`
	IdentityProvider string `json:"identity_provider,omitzero"`
	// Labels are those of the key, once it is open or they are decided.
	Labels []string `json:"labels,omitempty"`
	// Clients are the OAuth clients that an admin's token is for.
	Clients []string `json:"oauth_clients,omitempty"`
	// AuthorizedUser is whom Google's token names, when that is not User.
	AuthorizedUser address.Email      `json:"authorized_user,omitzero"`
	EmailType      string             `json:"email_type,omitzero"`
	Guest          bool               `json:"guest,omitzero"`
	DelegatedTo    string             `json:"delegated_to,omitzero"`
	MessageID      string             `json:"message_id,omitzero"`
	KeyVersion     envelope.VersionID `json:"key_version,omitzero"`
	ClientIP       netip.Addr         `json:"client_ip,omitzero"`
	// Peer is the other key service in a migration.
	Peer string `json:"peer,omitzero"`
	// SPKIHash and Owners say which private key was used or wrapped.
	SPKIHash []byte          `json:"spki_hash,omitzero"`
	Owners   []address.Email `json:"owners,omitempty"`
	// CiphertextHash tells one message from another.
	CiphertextHash []byte `json:"ciphertext_hash,omitzero"`

	// Rule is the perimeter rule that refused.
	Rule string `json:"rule,omitzero"`
	// Limit is the limit that refused, or that was met.
	Limit string `json:"limit,omitzero"`
	// Evidence says why it did.
	Evidence *Evidence `json:"evidence,omitzero"`
	// WouldRefuse lists the rules in log mode that did not hold.
	WouldRefuse []string `json:"would_refuse,omitempty"`
	// Claims is set once a request reaches the rules.
	Claims Claims `json:"claims,omitzero"`
	// Detail explains the outcome in words, which may change between releases.
	Detail string `json:"detail,omitzero"`

	// Grant is the approved takeout that released the key, or that is acted on.
	Grant string `json:"grant,omitzero"`
	// Pruned says what retention is about to remove.
	Pruned *Pruned `json:"pruned,omitzero"`

	// Vouches holds the ends of chains, as a new audit key found them.
	Vouches []Head `json:"vouches,omitempty"`
	// MissingKeyVersion is what a wrapped key asked for in vain. Nothing proves it.
	MissingKeyVersion envelope.VersionID `json:"missing_key_version,omitzero"`
	// Access is the settings that say who may do what, as a start or a reload put them in force.
	Access map[string]jsontext.Value `json:"access,omitempty"`
	// AccessSerial says which write of the stored settings has them, or is zero if none does
	// yet. It is nil in the records of a release that stores no settings.
	AccessSerial *uint64 `json:"access_serial,omitzero"`

	// Changes is what differs between the stored state before and after.
	Changes []Change `json:"changes,omitempty"`
	// Begins is the operation whose beginning this record notes. The record of its outcome
	// has this one's id in Ends.
	Begins protocol.Operation `json:"begins,omitzero"`
	Ends   string             `json:"ends,omitzero"`
	// Actor is the person who acted in the console.
	Actor address.Email `json:"actor,omitzero"`
	// Operator is the system account that ran a command, as account@host.
	Operator string `json:"operator,omitzero"`
	// SudoUser is who had become that account, as the command's environment says.
	SudoUser string `json:"sudo_user,omitzero"`
	// Count is how many requests or keys the record stands for, if not one.
	Count uint64 `json:"count,omitzero"`
}

// EscapeInvisible rewrites JSON so that it means the same but holds nothing
// that a terminal or an editor would act on. JSON itself escapes only the
// controls below U+0020, and leaves the C1 controls, line separators and
// direction overrides.
func EscapeInvisible(text []byte) []byte {
	if isPlain(text) {
		return text
	}
	out := make([]byte, 0, len(text))
	for _, r := range string(text) {
		if r < unicode.MaxASCII || unicode.IsGraphic(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// isPlain reports whether text has neither DEL nor a byte beyond ASCII.
func isPlain(text []byte) bool {
	return !slices.ContainsFunc(text, func(c byte) bool { return c >= unicode.MaxASCII })
}
