// Package mistake marks the errors that a person can put right by asking differently, so
// that their text may be shown to them. Any other error is a failure of the service.
package mistake

import (
	"errors"
	"fmt"
)

type mistake struct{ error }

// New is [fmt.Errorf] for a mistake.
func New(format string, args ...any) error { return mistake{fmt.Errorf(format, args...)} }

// Is reports whether err is or wraps a mistake.
func Is(err error) bool {
	_, ok := errors.AsType[mistake](err)
	return ok
}
