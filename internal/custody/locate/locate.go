// Package locate turns a key's URI into a connection to its custodian.
package locate

import (
	"context"
	"errors"
	"path/filepath"
	"strings"

	"kacls/internal/custody"
	"kacls/internal/custody/file"
)

var errScheme = errors.New("not the URI of a key; write file:root.key")

// Locator resolves URIs.
type Locator struct {
	// Dir is the folder that relative paths start from.
	Dir string
}

// Check reports what is wrong with the form of uri. It contacts nothing.
func Check(uri custody.URI) error {
	if _, ok := (Locator{}).FilePath(uri); !ok {
		return errScheme
	}
	return nil
}

// CanReside reports why uri cannot be a resident key version, if it cannot.
func CanReside(uri custody.URI) error {
	if err := Check(uri); err != nil {
		return err
	}
	if _, ok := (Locator{}).FilePath(uri); ok {
		return errors.New("a key file is read into memory, so it cannot be a resident key; name a key in an HSM or a KMS")
	}
	return nil
}

// Open is a [custody.Opener].
func (l Locator) Open(_ context.Context, uri custody.URI) (custody.Key, error) {
	path, ok := l.FilePath(uri)
	if !ok {
		return nil, errScheme
	}
	return file.Open(path)
}

// FilePath returns the file that uri names, if it is a file: URI.
func (l Locator) FilePath(uri custody.URI) (string, bool) {
	path, ok := strings.CutPrefix(string(uri), "file:")
	if !ok || path == "" {
		return "", false
	}
	if strings.HasPrefix(path, "///") {
		path = path[len("//"):]
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(l.Dir, path)
	}
	return path, true
}
