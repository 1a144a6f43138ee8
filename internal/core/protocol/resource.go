package protocol

import (
	"regexp"
	"strings"
)

// DriveFiles begins the name of every Drive file in Google's tokens.
const DriveFiles = "//googleapis.com/drive/files/"

var bareName = regexp.MustCompile(`^[\w-]+$`)

// MayBeFileID reports whether text has only the characters of a Drive file's id.
func MayBeFileID(text string) bool { return bareName.MatchString(text) }

// ResourceSpellings returns name, and its other spelling if it is a Drive file's
// name or may be a bare id. Earlier releases stored an id as it was typed, and an
// admin's import may wrap a key under one.
func ResourceSpellings(name string) []string {
	id, isFile := strings.CutPrefix(name, DriveFiles)
	if isFile && id != "" {
		return []string{name, id}
	}
	if MayBeFileID(name) {
		return []string{name, DriveFiles + name}
	}
	return []string{name}
}
