// Package search turns what a person types into a query of the audit log,
// and records into what a person reads. The command line and the console share it.
package search

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/base/yamlfile"
	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/names"
)

// Filter is a query as it was typed: the values of each [Field], by its name.
// Those of one field are alternatives.
type Filter map[string][]string

// First returns a value of a field, or "".
func (f Filter) First(name string) string { return cmp.Or(f[name]...) }

// Field is something to search by.
type Field struct {
	// Name is that of the console's parameter, and with hyphens of the flag.
	Name string
	Help string
	add  func(q *auditlog.Query, text string) error
}

// Fields lists what records can be searched by, at the time now.
func Fields(now time.Time) []Field {
	type query = *auditlog.Query
	return []Field{
		{"user", "the user's `ADDRESS`", func(q query, text string) error { return add(&q.Users, text, user) }},
		{"resource", "the resource's whole `NAME`, or a Drive file's id or link", resource},
		{"operation", "an operation's `NAME`, such as unwrap or keys.rotate", func(q query, text string) error {
			return add(&q.Operations, text, oneOf("operation", protocol.Operations()))
		}},
		{"outcome", "the `OUTCOME`: allowed, refused, error or pending", func(q query, text string) error { return add(&q.Outcomes, text, oneOf("outcome", Outcomes())) }},
		{"refusal", "a refusal `CODE`", func(q query, text string) error { return add(&q.Refusals, text, oneOf("refusal", protocol.Codes())) }},
		{"request_id", "the request `ID` in the error that a user saw", func(q query, text string) error { return add(&q.RequestIDs, text, requestID) }},
		{"actor", "`WHO` acted: an address, an account or account@host, also behind sudo", func(q query, text string) error { return add(&q.Actors, text, actor) }},
		{"key_version", "a key version's `ID`", func(q query, text string) error { return add(&q.KeyVersions, text, keyVersion) }},
		{"app", "the `APP` of Google's token, such as drive or gmail", func(q query, text string) error { return add(&q.Apps, text, asTyped) }},
		{"rule", "a `RULE` that refused, or in log mode would have", func(q query, text string) error { return add(&q.Rules, text, asTyped) }},
		{"label", "a `LABEL` of the key", func(q query, text string) error { return add(&q.Labels, text, asTyped) }},
		{"client_ip", "the caller's `ADDRESS`, or a network such as 192.0.2.0/24", func(q query, text string) error { return add(&q.Networks, text, network) }},
		{"since", "from this `TIME`: a date, an RFC 3339 time, or an age such as 24h or 7d", func(q query, text string) error { return widen(&q.Since, text, now, false) }},
		{"until", "before this `TIME`, or through this date", func(q query, text string) error { return widen(&q.Until, text, now, true) }},
	}
}

// Outcomes lists those that a record can have.
func Outcomes() []audit.Outcome {
	return []audit.Outcome{audit.Allowed, audit.Refused, audit.Failed, audit.Pending}
}

// Query refuses a value that no record can have: in an incident, an empty
// result must not be the result of a slip.
func (f Filter) Query(now time.Time) (q auditlog.Query, err error) {
	for _, field := range Fields(now) {
		for _, text := range f[field.Name] {
			if text = strings.TrimSpace(text); text == "" {
				continue
			}
			if err := field.add(&q, text); err != nil {
				return q, err
			}
		}
	}
	if !q.Until.IsZero() && !q.Since.Before(q.Until) {
		return q, fmt.Errorf("since (%s) is not before until (%s)", q.Since.Format(time.RFC3339), q.Until.Format(time.RFC3339))
	}
	return q, nil
}

func add[T any](list *[]T, text string, parse func(string) (T, error)) error {
	value, err := parse(text)
	*list = append(*list, value)
	return err
}

// widen keeps the limit that lets more through, since either may hold.
func widen(limit *time.Time, text string, now time.Time, end bool) error {
	at, err := ParseTime(text, now, end)
	switch {
	case err != nil && end:
		return fmt.Errorf("until: %w", err)
	case err != nil:
		return fmt.Errorf("since: %w", err)
	case limit.IsZero(), at.After(*limit) == end:
		*limit = at
	}
	return nil
}

func resource(q *auditlog.Query, text string) error {
	name, err := names.ParseResource(text)
	q.Resources = append(q.Resources, protocol.ResourceSpellings(name)...)
	return err
}

func asTyped(text string) (string, error) { return text, nil }

func user(text string) (address.Email, error) {
	email, err := address.ParseEmail(text)
	if err != nil {
		return "", fmt.Errorf("the user %q is %w", text, err)
	}
	return email, nil
}

func actor(text string) (string, error) {
	if strings.HasPrefix(text, "@") || strings.HasSuffix(text, "@") {
		return "", fmt.Errorf("the actor %q is not an address, an account or account@host", text)
	}
	return text, nil
}

func keyVersion(text string) (envelope.VersionID, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil || id == 0 {
		return 0, fmt.Errorf("%q is not the id of a key version; write a number from `kacls keys list`", text)
	}
	return envelope.VersionID(id), nil
}

func network(text string) (netip.Prefix, error) {
	if one, err := netip.ParseAddr(text); err == nil {
		return one.Unmap().Prefix(one.Unmap().BitLen())
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil || prefix.Addr().Is4In6() {
		return prefix, fmt.Errorf("%q is not an IP address or a network; write it like 192.0.2.7 or 192.0.2.0/24", text)
	}
	return prefix, nil
}

// pastedID finds the id in the details of an error, so that all of it can be pasted.
var pastedID = regexp.MustCompile(`\b[0-9a-f]{24}\b`)

func requestID(text string) (string, error) {
	text = address.Fold(text)
	return cmp.Or(pastedID.FindString(text), text), nil
}

func oneOf[S ~string](what string, all []S) func(string) (S, error) {
	return func(text string) (S, error) {
		word := S(address.Fold(text))
		if slices.Contains(all, word) {
			return word, nil
		}
		if near := yamlfile.Nearest(word, all); near != "" {
			return "", fmt.Errorf("%q is not a known %s; did you mean %s?", word, what, near)
		}
		return "", fmt.Errorf("%q is not a known %s; write one of %v", word, what, all)
	}
}

// ParseTime reads a time, in UTC unless it says otherwise, or an age such as 24h.
// A date alone is its start, or with end its end. Empty text is the zero time.
func ParseTime(text string, now time.Time, end bool) (time.Time, error) {
	if text = strings.TrimSpace(text); text == "" {
		return time.Time{}, nil
	}
	if age, err := yamlfile.ParseDuration(text); err == nil {
		return now.Add(-age), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04Z07:00", "2006-01-02T15:04", time.DateOnly} {
		at, err := time.Parse(layout, strings.Replace(strings.ToUpper(text), " ", "T", 1))
		switch {
		case err != nil, at.Unix() < 0: // The zero time would pass for no limit.
		case end && layout == time.DateOnly:
			return at.AddDate(0, 0, 1), nil
		default:
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a time; write it like 2026-03-01, 2026-03-01T14:30:00Z, or an age such as 24h or 7d", text)
}
