// Package version says which build this is.
package version

import "runtime/debug"

// Number returns the release's version, or "devel" for a build from source.
func Number() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
