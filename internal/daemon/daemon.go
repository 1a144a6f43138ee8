// Package daemon is the serving process: it gives one or more deployments their
// listeners, reloads them, and shuts them down in order.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"kacls/internal/app/tenant"
	"kacls/internal/core/limit"
	"kacls/internal/daemon/metrics"
)

// Options are what the process has from outside.
type Options struct {
	Logger *slog.Logger
	// Stdout takes copies of audit records.
	Stdout io.Writer
	// Reload asks for the configurations to be read again. It may be nil.
	Reload <-chan os.Signal
	// Listeners are open already, and stand for the addresses that they have.
	Listeners []net.Listener
	// Processors is what [TuneRuntime] returned, if it was called.
	Processors int
}

type daemon struct {
	Options
	limits    limit.Process
	tenants   []*hosted
	fronts    []*front
	endpoints map[string]*metrics.Endpoint
	attempts  chan attempt
	// started is set once each tenant has had its first chance to open.
	started  bool
	draining atomic.Bool
}

func newDaemon(options Options) *daemon {
	return &daemon{
		Options: options, limits: limit.New(cmp.Or(options.Processors, runtime.GOMAXPROCS(0))),
		endpoints: map[string]*metrics.Endpoint{}, attempts: make(chan attempt),
	}
}

// Run serves an open tenant until ctx ends, and then finishes the requests in flight.
func Run(ctx context.Context, only *tenant.Tenant, options Options) (err error) {
	d := newDaemon(options)
	defer func() { err = errors.Join(err, d.stop()) }()
	if err = d.reserve(ctx, only.Config, false); err == nil {
		err = d.join(ctx, d.tenants[0], only)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", only.Config.Path, err)
	}
	return d.serve(ctx)
}

func (d *daemon) serve(ctx context.Context) error {
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	ended := make(chan error, len(d.fronts))
	for _, f := range d.fronts {
		go func() { ended <- f.serve(serving, &d.draining, d.Logger) }()
	}
	for _, t := range d.tenants {
		if t.Running != nil {
			t.logServing(d.Logger)
		}
	}

	var errs []error
	for ctx.Err() == nil && errs == nil {
		select {
		case <-d.Reload:
			d.reload(ctx)
		case a := <-d.attempts:
			_ = d.settle(ctx, a) // It logs a failure, and tries again.
		case err := <-ended:
			errs = append(errs, err)
		case <-ctx.Done():
		}
	}
	// Here and not in the loop, since the signal may come during a reload.
	if errs == nil {
		d.drain()
	}
	stop()
	for len(errs) < len(d.fronts) {
		errs = append(errs, <-ended)
	}
	return errors.Join(errs...)
}

func (d *daemon) reload(ctx context.Context) {
	for _, t := range d.tenants {
		restart, err := d.reloadOne(ctx, t)
		switch {
		case err != nil:
			d.Logger.Error("not reloaded; the old settings stay in effect", "config", t.config.Path, "error", err)
			continue
		case len(restart) > 0:
			d.Logger.Warn("some changes need a restart", "config", t.config.Path, "keys", restart)
		}
		d.Logger.Info("reloaded", "config", t.config.Path)
	}
}

func (d *daemon) reloadOne(ctx context.Context, t *hosted) (restart []string, err error) {
	if t.Running == nil {
		return d.reloadWaiting(ctx, t)
	}
	restart, err = t.Reloader.Reload(ctx)
	if err == nil {
		t.Current().LogWarnings(d.Logger)
	}
	return restart, err
}

// drain goes on serving while a load balancer notices that we are leaving.
func (d *daemon) drain() {
	d.draining.Store(true)
	for _, endpoint := range d.endpoints {
		endpoint.Drain()
	}
	var delay time.Duration
	for _, t := range d.tenants {
		delay = max(delay, t.config.Network.ShutdownDelay)
	}
	time.Sleep(delay)
}

func (d *daemon) stop() error {
	for _, f := range d.fronts {
		_ = f.listener.Close() // It is closed already if it has served.
	}
	var stopping sync.WaitGroup
	errs := make([]error, len(d.tenants))
	for i, t := range d.tenants {
		stopping.Go(func() { errs[i] = t.stop() })
	}
	stopping.Wait()
	d.Logger.Info("stopped")
	return errors.Join(errs...)
}
