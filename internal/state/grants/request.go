package grants

import (
	"slices"
	"strings"
	"time"

	"kacls/internal/base/mistake"
	"kacls/internal/core/envelope"
	"kacls/internal/core/takeout"
)

// The limits of one request.
const (
	MaxDuration  = 30 * 24 * time.Hour
	MaxKeys      = 1_000_000_000
	MaxResources = 1000
	MaxReason    = 1 << 10
	// MaxNames bounds the resources' names together. However they are escaped, they
	// then fit in one line of the audit log.
	MaxNames = 128 << 10
)

func checkRequest(r takeout.Request) error {
	badName := func(name string) bool { return name == "" || len(name) > envelope.MaxResourceName }
	switch {
	case strings.TrimSpace(r.Reason) == "":
		return mistake.New("say why the keys are needed")
	case len(r.Reason) > MaxReason:
		return mistake.New("the reason is longer than %d bytes", MaxReason)
	case r.Seconds < 1 || r.Seconds > int64(MaxDuration/time.Second):
		return mistake.New("a grant lasts from a second to 30 days")
	case r.MaxKeys < 1 || r.MaxKeys > MaxKeys:
		return mistake.New("a grant covers 1 to %d keys", MaxKeys)
	case len(r.Resources) > MaxResources, len(strings.Join(r.Resources, "")) > MaxNames:
		return mistake.New("a grant names %d resources at most, in %d KiB; for more, name none", MaxResources, MaxNames>>10)
	case slices.ContainsFunc(r.Resources, badName):
		return mistake.New("a resource's name has 1 to %d bytes", envelope.MaxResourceName)
	}
	return nil
}
