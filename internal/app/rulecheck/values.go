package rulecheck

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"kacls/internal/base/address"
	"kacls/internal/core/perimeter"
	"kacls/internal/state/names"
)

// choices returns nil for a subject that is not one of a few values.
func (w World) choices(subject string) (values []string, advice string) {
	switch subject {
	case "operation":
		for _, op := range w.Operations {
			values = append(values, string(op))
		}
		const advice = "this is evaluated for %v alone; a rule is for another method only if its operations name it"
		return values, fmt.Sprintf(advice, values)
	case "app":
		return orEmpty(w.Apps), fmt.Sprintf("app is one of %q", w.Apps)
	case "identity_provider":
		return orEmpty(w.Providers), fmt.Sprintf("the names of the identity providers are %q", w.Providers)
	case "peer":
		return orEmpty(w.Peers), fmt.Sprintf("the key services under migration are %q", w.Peers)
	case "labels":
		const advice = `the labels are %q; list one that only older or migrated keys have with when: "false"`
		return append([]string{}, w.Labels...), fmt.Sprintf(advice, w.Labels)
	}
	return nil, ""
}

func orEmpty(values []string) []string { return append([]string{""}, values...) }

// lastOf has the highest value of the parts of a time that count from 0.
var lastOf = map[string]types.Int{overloads.TimeGetMonth: 11, overloads.TimeGetDayOfWeek: 6}

const separators = ",; "

// neverEquals says why subject cannot have that value, or returns "" if it can.
func (w World) neverEquals(subject string, constant ref.Val) string {
	if number, ok := constant.(types.Int); ok && lastOf[subject] > 0 && number > lastOf[subject] {
		return fmt.Sprintf("%s counts from 0 to %d", subject, lastOf[subject])
	}
	value, _ := constant.(types.String)
	text := string(value)
	if values, advice := w.choices(subject); values != nil && constant.Type() == types.StringType {
		if slices.Contains(values, text) {
			return ""
		}
		return advice
	}
	switch {
	case text == "":
		return ""
	case strings.Count(text, "@") > 1 && strings.ContainsAny(text, separators):
		return "it is several addresses in one; give each its own quotes"
	case strings.Trim(text, separators+"\n\"'“”‘’„«»") != text && !strings.HasSuffix(text, "'"):
		return "it begins or ends with a space, a comma or a quotation mark; remove that"
	}
	return wrongForm(subject, text)
}

func wrongForm(subject, text string) string {
	switch subject {
	case "user":
		if !isPlainAddress(text) {
			return `user is one plain address, like "ann@example.com"; for a whole domain, use in_domain`
		}
	case perimeter.EmailDomain:
		if _, err := address.ParseDomain(text); err != nil {
			return `write a domain alone, like "example.com"`
		}
	case "client_ip":
		if ip, err := netip.ParseAddr(text); err != nil || ip.Unmap().String() != text {
			return "client_ip is one address in its shortest form; use in_network"
		}
	case "resource_name":
		name, err := names.ParseResource(text)
		if err != nil {
			return err.Error()
		}
		if name != text {
			return fmt.Sprintf("write the whole name, %q", name)
		}
	case "lowerAscii":
		if address.Fold(text) != text {
			return "lowerAscii leaves no capital letter"
		}
	}
	return ""
}

func isPlainAddress(text string) bool {
	if _, err := address.ParseEmail(text); err != nil {
		return false
	}
	endsInPunctuation := strings.HasSuffix(text, ".") || strings.HasSuffix(text, "'")
	return !endsInPunctuation && !strings.ContainsFunc(text, strayInAddress)
}

// strayInAddress includes all that is not ASCII: Google's addresses are, and a
// letter of another script can look the same.
func strayInAddress(r rune) bool {
	return r > unicode.MaxASCII || strings.ContainsRune(separators+`*<>:"()[]`, r)
}

// neverHolds is neverEquals for the functions that test a part of a string.
func (w World) neverHolds(subject, function, text string) string {
	passes := func(value string) bool { return stringTests[function](value, text) }
	if values, advice := w.choices(subject); values != nil && !slices.ContainsFunc(values, passes) {
		return advice
	}
	isAddress := subject == "user" || subject == perimeter.EmailDomain
	if isAddress && function != overloads.Matches && strings.ContainsFunc(text, strayInAddress) {
		return "it holds a character that no address has"
	}
	return ""
}

var stringTests = map[string]func(value, text string) bool{
	overloads.StartsWith: strings.HasPrefix,
	overloads.EndsWith:   strings.HasSuffix,
	overloads.Contains:   strings.Contains,
	overloads.Matches: func(value, pattern string) bool {
		matched, _ := regexp.MatchString(pattern, value) // Compile has refused a bad pattern.
		return matched
	},
}
