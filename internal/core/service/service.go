// Package service is the methods of Google's protocol. It knows nothing of
// HTTP. Each method reads from top to bottom as the steps of Google's guide,
// and runs inside one gate that records its outcome.
package service

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/base/weburl"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/keys"
	"kacls/internal/core/limit"
	"kacls/internal/core/perimeter"
	"kacls/internal/core/tally"
	"kacls/internal/core/token"
)

// Settings are whom the service trusts and what it allows. A request sees one
// Settings from its start to its end.
type Settings struct {
	URL              weburl.Base
	WorkspaceDomains []address.Domain
	Verifier         *token.Verifier
	Labels           perimeter.Labels
	Policy           perimeter.Policy
	Admins           Admins
	// Openings are the limits on mass opening.
	Openings tally.Limits
	// Recorded is the claims that go in the audit log.
	Recorded perimeter.Reads
	// ImportFrom lists the key services that rewrap may call.
	ImportFrom []weburl.Base
}

// Recorder is the audit log.
type Recorder interface {
	// Write returns nil only once the record would survive a crash.
	Write(audit.Encoded) error
}

// Parts are what the service is made of.
type Parts struct {
	Keys   *keys.Lookup
	Audit  Recorder
	Blocks blocks.List
	Grants Grants
	Peers  Peers
	Limits *limit.Tenant
	Tally  *tally.Tally
	Now    func() time.Time
	Logger *slog.Logger
}

// Service answers requests. It is safe for concurrent use.
type Service struct {
	parts      Parts
	settings   atomic.Pointer[Settings]
	suppressed suppressed
	// confirmed is in Unix seconds; see [Service.ConfirmedTime].
	confirmed atomic.Int64
}

// New returns a service.
func New(parts Parts, settings *Settings) *Service {
	s := &Service{parts: parts}
	s.settings.Store(settings)
	return s
}

// Limits returns what bounds the service's work.
func (s *Service) Limits() *limit.Tenant { return s.parts.Limits }

// Settings returns the settings in force.
func (s *Service) Settings() *Settings { return s.settings.Load() }

// Configure puts settings in force for the requests that begin from now on.
func (s *Service) Configure(settings *Settings) { s.settings.Store(settings) }

// Call is what the transport knows of a request.
type Call struct {
	ID       string
	ClientIP netip.Addr
}

// NewRequestID returns an id for a request or a command.
func NewRequestID() string {
	// The time in front keeps a database's index of ids from being written all over.
	var id [12]byte
	binary.BigEndian.PutUint32(id[:], uint32(time.Now().Unix())) //nolint:gosec // It may wrap.
	rand.Read(id[4:])
	return hex.EncodeToString(id[:])
}
