package blocklist

import (
	"errors"
	"strings"
	"unicode"

	"kacls/internal/base/address"
	"kacls/internal/base/mistake"
	"kacls/internal/core/blocks"
	"kacls/internal/core/envelope"
	"kacls/internal/state/names"
)

// ParseTarget reads what an operator typed. It refuses what could never match,
// since such a block would only give false comfort.
func ParseTarget(user, resource string) (blocks.Target, error) {
	user = strings.TrimSpace(user)
	resource = strings.TrimSpace(resource)
	if (user == "") == (resource == "") {
		return blocks.Target{}, mistake.New("name either a user or a resource")
	}
	if user != "" {
		return parseUser(user)
	}
	name, err := names.ParseResource(resource)
	if err != nil {
		return blocks.Target{}, err
	}
	if len(name) > envelope.MaxResourceName {
		return blocks.Target{}, mistake.New("name the resource as the audit log does, like //googleapis.com/drive/files/ID")
	}
	return blocks.Target{Resource: strings.ToValidUTF8(name, "\ufffd")}, nil
}

func parseUser(text string) (blocks.Target, error) {
	email, err := address.ParseEmail(text)
	invisible := strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) })
	if err != nil || invisible || strings.ContainsAny(text, `*<>,;:"`) {
		return blocks.Target{}, mistake.New("%q is not one person's address; write it like user@example.com", text)
	}
	return blocks.Target{User: email}, nil
}

// ParseTargets reads several, and refuses to read none.
func ParseTargets(users, resources []string) ([]blocks.Target, error) {
	var targets []blocks.Target
	var errs []error
	add := func(target blocks.Target, err error) {
		targets = append(targets, target)
		errs = append(errs, err)
	}
	for _, user := range users {
		add(ParseTarget(user, ""))
	}
	for _, resource := range resources {
		add(ParseTarget("", resource))
	}
	if targets == nil {
		return nil, mistake.New("give --user or --resource")
	}
	return targets, errors.Join(errs...)
}

// Unusual reports whether t names a resource as none of Google's apps does. It
// may be a file's title, which blocks nothing.
func Unusual(t blocks.Target) bool {
	name, _ := names.ParseResource(t.Resource)
	return t.Resource != "" && !strings.HasPrefix(name, "//")
}
