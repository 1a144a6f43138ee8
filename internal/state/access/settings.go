// Package access keeps the settings that decide who gets a key or who hears of it. They
// come from the configuration file, and a start or a reload that changes them passes the gate.
package access

import (
	"crypto/sha256"
	"fmt"
	"io"

	"github.com/go-json-experiment/json/jsontext"
)

// Settings are the access settings of one configuration.
type Settings struct {
	// Values are JSON as the file has them, by their key, such as "admins" or "backup.dir".
	Values   map[string]jsontext.Value `json:"values"`
	Webhooks []Webhook                 `json:"webhooks,omitempty"`
	// Lost marks a stand-in for stored settings that are gone. Of the webhooks and the
	// [UnrecordedKeys], it says nothing true.
	Lost bool `json:"lost,omitzero"`
}

// ConsoleKey is the one key that a replica may well lack.
const ConsoleKey = "console"

// Webhook is kept whole, so that it can be told of its own removal.
type Webhook struct {
	// File is the url_file, if the URL came from one.
	File string `json:"file,omitzero"`
	// URL is empty if that file could not be read.
	URL    Secret `json:"url"`
	Secret Secret `json:"secret,omitempty"`
}

// Secret is stored, under seal, and never printed.
type Secret []byte

// Format implements [fmt.Formatter].
func (Secret) Format(out fmt.State, _ rune) { _, _ = io.WriteString(out, "[secret]") }

// Name tells a webhook from others without giving its URL away.
func (w Webhook) Name() string {
	digest := sha256.Sum256(w.URL)
	name := fmt.Sprintf("%x", digest[:4])
	if len(w.URL) == 0 {
		name = "with no URL"
	}
	if w.File != "" {
		name += " in " + w.File
	}
	return name
}

func (w Webhook) is(other Webhook) bool {
	if len(w.URL) == 0 && len(other.URL) == 0 {
		return w.File == other.File
	}
	return string(w.URL) == string(other.URL)
}

// Abridged returns a setting as a record of a start or a reload holds it. All of them then
// fit in one line of the audit log, however they are escaped.
func Abridged(value jsontext.Value) jsontext.Value {
	const longest = 16 << 10
	if len(value) <= longest {
		return value
	}
	return fmt.Appendf(nil, `"sha256:%x"`, sha256.Sum256(value))
}

// RecordedKeys are the settings that the record of a start or a reload holds.
func RecordedKeys() []string {
	return []string{
		"workspace_domains", "identity_providers", "authorization_issuers", "clock_leeway",
		"labels", "perimeters", "admins", "migration", ConsoleKey,
	}
}

// UnrecordedKeys are the other settings, apart from the webhooks.
func UnrecordedKeys() []string {
	return []string{
		"url", "trusted_proxies", "limits", "root_key", "previous_root_key", "backup.dir", "backup.recipients",
		"audit.retention", "audit.claims", "audit.stdout", "audit.syslog",
	}
}
