// Package names reads what people type and paste for the things that the state and the log name.
package names

import (
	"regexp"
	"strings"
	"unicode"

	"kacls/internal/base/mistake"
	"kacls/internal/core/protocol"
)

var (
	anyLink = regexp.MustCompile(`(?i)^(https?://|[\w.]+\.google\.com/)`)
	// fileLink takes the id after /d/ or in the query. The /d/e/ of a published
	// copy is followed by another id than the file's.
	fileLink = regexp.MustCompile(`^(?i:https?://)?(?i:(?:docs|drive|drive\.usercontent)\.google\.com)/` +
		`(?:(?:[^?#]*/)?d/([\w-]{2,})(?:[/?#]|$)|(?:[^?#]*/)?(?:open|uc|download)\?(?:[^#]*&)?id=([\w-]+)(?:[&#]|$))`)
)

// ParseResource turns what a person pasted into the name in Google's tokens. It
// takes that name, a Drive file's id, or a link to the file in Drive or Docs.
func ParseResource(text string) (string, error) {
	// Drive's ids have 28 characters or more. A shorter word is likelier a title.
	const shortestID = 25
	blank := strings.TrimSpace(text) == ""
	text = strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
	bare := strings.Trim(text, `<>"'`)
	link := fileLink.FindStringSubmatch(bare)
	switch {
	case text == "" && !blank:
		// To name no resource is to ask for all.
		return "", mistake.New("a resource's name has only invisible characters; paste it again")
	case link != nil:
		return protocol.DriveFiles + link[1] + link[2], nil
	case anyLink.MatchString(bare):
		return "", mistake.New("that link does not name one Drive file; give the file's own link or id, "+
			"or name it as the audit log does, like %sID", protocol.DriveFiles)
	case len(bare) >= shortestID && protocol.MayBeFileID(bare):
		return protocol.DriveFiles + bare, nil
	}
	return text, nil
}
