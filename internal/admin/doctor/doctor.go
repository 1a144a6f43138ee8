// Package doctor examines a deployment, from its files to its public URL, and
// names each fault with its fix. It changes nothing, but for one record that
// [ExamineFile] adds to the audit log.
package doctor

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"kacls/internal/app/config"
	"kacls/internal/app/tenant"
	"kacls/internal/base/secret"
)

// Check names a part of the examination. docs/reference/troubleshooting.md describes each.
type Check string

// The checks.
const (
	Configuration     Check = "configuration"
	Replicas          Check = "replicas"
	Keyring           Check = "keyring"
	ResidentKey       Check = "resident_key"
	Backups           Check = "backups"
	StoredState       Check = "stored_state"
	Upgrade           Check = "upgrade"
	Blocks            Check = "blocks"
	AuditLog          Check = "audit_log"
	FreeSpace         Check = "free_space"
	IdentityProvider  Check = "identity_provider"
	GoogleIssuer      Check = "authorization_issuer"
	Clock             Check = "clock"
	Certificate       Check = "certificate"
	PublicURL         Check = "public_url"
	Preflight         Check = "preflight"
	CSEConfiguration  Check = "cse_configuration"
	MigrationPeer     Check = "migration_peer"
	Webhook           Check = "webhook"
	GmailCertificates Check = "gmail_certificates"
	Token             Check = "token"
)

// Checks lists the checks in the order of a report.
func Checks() []Check {
	return []Check{
		Configuration, Replicas, Keyring, ResidentKey, Backups, StoredState, Upgrade, Blocks, AuditLog, FreeSpace, IdentityProvider, GoogleIssuer,
		Clock, Certificate, PublicURL, Preflight, CSEConfiguration, MigrationPeer, Webhook, GmailCertificates, Token,
	}
}

// Status is how a check ended.
type Status string

// The statuses. A fault stops users now, or will at the next restart or rotation.
const (
	OK      Status = "ok"
	Warning Status = "warning"
	Fault   Status = "fault"
)

// Finding is one result. Its texts may quote other servers, so escape them for
// the place where they are shown.
type Finding struct {
	Check   Check  `json:"check"`
	Status  Status `json:"status"`
	Message string `json:"message"`
	// Fix is empty if the status is [OK].
	Fix string `json:"fix,omitzero"`
}

func (c Check) ok(format string, args ...any) Finding {
	return Finding{c, OK, fmt.Sprintf(format, args...), ""}
}

func (c Check) warning(fix, format string, args ...any) Finding {
	return Finding{c, Warning, fmt.Sprintf(format, args...), fix}
}

func (c Check) fault(fix, format string, args ...any) Finding {
	return Finding{c, Fault, fmt.Sprintf(format, args...), fix}
}

// Count returns how many of findings have status.
func Count(findings []Finding, status Status) int {
	return len(slices.DeleteFunc(slices.Clone(findings), func(f Finding) bool { return f.Status != status }))
}

// Examine checks an open deployment under its current configuration. It takes
// little longer than its slowest check.
func Examine(ctx context.Context, d *tenant.Tenant) []Finding {
	e := newExam(ctx, d.Current())
	e.startConfiguration(Warning)
	// A service runs on without its root key, until the restart that fails.
	e.start(Keyring, "root_key", func(ctx context.Context) Finding {
		again, finding := e.open(ctx)
		if again != nil {
			_ = again.Close() // It has written nothing.
		}
		return finding
	})
	e.inside(d, lastWrite)
	e.outside(d)
	return e.finish()
}

// ExamineFile is [Examine] for the configuration at path. If the deployment does
// not open, it says why and checks what it still can. Unless raw is empty, it also
// says which check that token fails.
func ExamineFile(ctx context.Context, path string, raw secret.Bytes) []Finding {
	cfg, err := config.Load(path)
	if err != nil {
		return []Finding{Configuration.fault("Correct the file, or make one with `kacls init`. Nothing else can be checked without it.", "%v", err)}
	}
	e := newExam(ctx, cfg)
	e.startConfiguration(Fault)
	opened := make(chan *tenant.Tenant, 1)
	e.start(Keyring, "root_key", func(ctx context.Context) Finding {
		d, finding := e.open(ctx)
		opened <- d
		return finding
	})
	e.running.Wait()
	var d *tenant.Tenant
	select {
	case d = <-opened:
	default:
	}
	if d != nil {
		defer d.Close()
		e.inside(d, probeLog)
	}
	e.outside(d)
	if raw.Len() > 0 {
		e.start(Token, "the token", func(ctx context.Context) Finding { return e.token(ctx, d, raw) })
	}
	return e.finish()
}

// deadline bounds each check.
const deadline = 15 * time.Second

// exam runs checks side by side, and gathers their findings.
type exam struct {
	ctx     context.Context
	cfg     *config.Config
	reach   reach
	running sync.WaitGroup

	mu       sync.Mutex
	findings []Finding
	clocks   []clockReading
}

func newExam(ctx context.Context, cfg *config.Config) *exam {
	return &exam{ctx: ctx, cfg: cfg, reach: newReach(cfg.URL)}
}

func quiet() *slog.Logger { return slog.New(slog.DiscardHandler) }

// start runs a check of subject. It does not rely on the check to end: a read
// from a dead network disk heeds no context.
func (e *exam) start(check Check, subject string, run func(context.Context) Finding) {
	e.running.Go(func() {
		ctx, cancel := context.WithTimeout(e.ctx, deadline)
		defer cancel()
		done := make(chan Finding, 1)
		go func() { done <- run(ctx) }()
		select {
		case finding := <-done:
			e.add(finding)
		case <-time.After(deadline + time.Second):
			e.add(check.fault("Look for a disk, server or device that hangs.", "%s: no answer within %v", subject, deadline))
		}
	})
}

func (e *exam) add(finding Finding) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.findings = append(e.findings, finding)
}

func (e *exam) finish() []Finding {
	e.running.Wait()
	e.reach.transport.CloseIdleConnections()
	e.mu.Lock()
	defer e.mu.Unlock()
	findings, order := append(slices.Clone(e.findings), judgeClock(e.clocks, e.cfg.Tokens.Leeway)), Checks()
	slices.SortFunc(findings, func(a, b Finding) int {
		if a.Check != b.Check {
			return slices.Index(order, a.Check) - slices.Index(order, b.Check)
		}
		return strings.Compare(a.Message, b.Message)
	})
	return findings
}

// outside starts the checks that need no keyring. d may be nil.
func (e *exam) outside(d *tenant.Tenant) {
	e.startFreeSpace()
	e.startIssuers()
	e.startPublic(d)
	e.startCSEConfiguration()
	e.startPeers(d)
	e.startWebhooks()
	if d != nil {
		e.startGmail(d)
	}
}
