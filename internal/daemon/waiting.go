package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"kacls/internal/app/config"
	"kacls/internal/app/tenant"
)

const (
	// startGrace is how long tenants that are open wait for one that hangs.
	startGrace = 10 * time.Second
	// The wait between attempts doubles from firstRetry to lastRetry.
	firstRetry, lastRetry = time.Second, 30 * time.Second
	// refusedRetry follows a refused password. The directory behind a database may
	// lock an account that tries more often; the custodians guard their own.
	refusedRetry = 30 * time.Minute
)

// waiting is the state of a tenant that has not joined yet.
type waiting struct {
	// retry has fired while an attempt is under way.
	retry *time.Timer
	delay time.Duration
	why   string
}

// attempt is the end of one try to open a tenant.
type attempt struct {
	*hosted
	opened *tenant.Tenant
	// with is the configuration that was tried.
	with *config.Config
	err  error
}

// RunTenants is [Run] for several configurations. One whose store or custodian
// is down answers 503, and joins when it can. It fails if none opens.
func RunTenants(ctx context.Context, configs []*config.Config, options Options) (err error) {
	d := newDaemon(options)
	defer func() { err = errors.Join(err, d.stop()) }()
	for i, cfg := range configs {
		if same := slices.IndexFunc(configs[:i], func(other *config.Config) bool { return other.URL == cfg.URL }); same >= 0 {
			return fmt.Errorf("%s and %s have the same url; give each tenant its own", configs[same].Path, cfg.Path)
		}
		if err := d.reserve(ctx, cfg, len(configs) > 1); err != nil {
			return fmt.Errorf("%s: %w", cfg.Path, err)
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for _, t := range d.tenants {
		d.try(ctx, t, 0)
	}
	var failures error
	for pending, grace := len(configs), time.After(startGrace); pending > 0 && (grace != nil || !d.anyRunning()); {
		select {
		case <-grace:
			grace = nil
		case <-ctx.Done():
			return nil
		case a := <-d.attempts:
			// At the start, a mistake that no retry mends had better stop the process.
			if err := d.settle(ctx, a); errors.Is(err, errSharedKeyring) {
				return err
			} else if pending--; err != nil {
				failures = errors.Join(failures, fmt.Errorf("%s: %w", a.with.Path, err))
			}
		}
	}
	if !d.anyRunning() {
		return failures
	}
	d.started = true
	for _, t := range d.tenants {
		if t.why != "" {
			d.try(ctx, t, t.delay)
		}
	}
	return d.serve(ctx)
}

func (d *daemon) anyRunning() bool {
	return slices.ContainsFunc(d.tenants, func(t *hosted) bool { return t.Running != nil })
}

// try opens a tenant after a delay. All else about it is left to the daemon's own
// goroutine, which hears of the outcome.
func (d *daemon) try(ctx context.Context, t *hosted, delay time.Duration) {
	a := attempt{hosted: t, with: t.config}
	t.retry = time.AfterFunc(delay, func() {
		if ctx.Err() != nil {
			return
		}
		a.opened, a.err = tenant.Open(ctx, a.with, t.logger)
		select {
		case d.attempts <- a:
		case <-ctx.Done():
			a.discard()
		}
	})
}

func (a attempt) discard() {
	if a.opened != nil {
		_ = a.opened.Close() // It has served nothing.
	}
}

// settle lets a tenant join, or notes why it cannot.
func (d *daemon) settle(ctx context.Context, a attempt) error {
	t, err := a.hosted, a.err
	if a.with != t.config {
		// A reload came in between, and what it forbids must not be served.
		a.discard()
		d.try(ctx, t, 0)
		return nil
	}
	if err == nil {
		err = d.checkApart(a.opened)
	}
	if err == nil {
		err = d.join(ctx, t, a.opened)
	}
	if t.owned = err == nil; t.owned {
		if d.started {
			t.logServing(d.Logger)
		}
		return nil
	}
	a.discard()
	level := slog.LevelError
	if t.why == err.Error() {
		level = slog.LevelDebug
	}
	t.delay, t.why = retryAfter(err, t.delay), err.Error()
	d.Logger.Log(ctx, level, "a tenant cannot start, and answers 503 until it can", "config", t.config.Path, "error", err, "retry_in", t.delay)
	t.report.Waits(err)
	for _, p := range []*place{t.public, t.console} {
		if cert := p.certificate(); cert != nil {
			_ = cert.Refresh(ctx) // The last good one stays, and a running tenant reports the rest.
		}
	}
	if d.started {
		d.try(ctx, t, t.delay)
	}
	return err
}

func retryAfter(err error, last time.Duration) time.Duration {
	const invalidAuthorization = "28"
	var database interface{ SQLState() string }
	if errors.As(err, &database) && strings.HasPrefix(database.SQLState(), invalidAuthorization) {
		return refusedRetry
	}
	return min(max(2*last, firstRetry), lastRetry)
}

var errSharedKeyring = errors.New("share a keyring, or a copy of one")

// checkApart refuses a tenant if a blob could pass between it and one that runs.
func (d *daemon) checkApart(joining *tenant.Tenant) error {
	for _, t := range d.tenants {
		if t.Running == nil {
			continue
		}
		ours, theirs := t.Keys.Ring(), joining.Keys.Ring()
		if ours.Overlaps(theirs) || ours.SharesKeys(theirs) {
			return fmt.Errorf("%s and %s %w; give each tenant its own data_dir or database_schema, and run `kacls keys init` for it", t.config.Path, joining.Config.Path, errSharedKeyring)
		}
	}
	return nil
}

// reloadWaiting takes up a waiting tenant's file, and tries it at once.
func (d *daemon) reloadWaiting(ctx context.Context, t *hosted) (restart []string, err error) {
	cfg, restart, err := t.config.Reread()
	if err != nil {
		return nil, err
	}
	if t.config = cfg; t.retry.Stop() {
		d.try(ctx, t, 0)
	}
	return restart, nil
}
