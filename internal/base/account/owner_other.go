//go:build !unix

package account

import "io/fs"

// OwnerOf returns the account that owns a file, or "" if that is not known.
func OwnerOf(fs.FileInfo) string { return "" }
