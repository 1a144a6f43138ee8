package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"kacls/internal/admin/console"
	"kacls/internal/app/config"
	"kacls/internal/app/cseconfig"
	"kacls/internal/app/mailca"
	"kacls/internal/app/tenant"
	"kacls/internal/backend/certificate"
	"kacls/internal/backend/folder"
	"kacls/internal/backend/forward"
	"kacls/internal/base/schedule"
	"kacls/internal/base/version"
	"kacls/internal/core/server"
	"kacls/internal/daemon/metrics"
)

// hosted is one configuration, with its places at the listeners.
type hosted struct {
	config *config.Config
	logger *slog.Logger
	front  *front
	// console is nil if there is none.
	public, console *place
	report          *metrics.Tenant
	waiting

	// Running is nil until the tenant joins.
	*tenant.Running
	// owned is set if the daemon has opened it, and so must close it.
	owned     bool
	copiers   []*forward.Copier
	notifiers []*forward.Notifier
}

// reserve does all for a tenant that needs neither its store nor its keys.
func (d *daemon) reserve(ctx context.Context, cfg *config.Config, oneOfSeveral bool) (err error) {
	t, network := &hosted{config: cfg, logger: d.Logger, report: metrics.NewTenant(cfg.URL)}, cfg.Network
	if oneOfSeveral {
		t.logger = d.Logger.With("tenant", cfg.URL.String())
	}
	d.tenants = append(d.tenants, t)
	t.public = newPlace(cseconfig.Serve(func() *cseconfig.File { return cfg.CSEConfiguration }, server.Unavailable(t.serverOptions())))
	if network.CertFile != "" {
		cert, err := certificate.OpenFiles(ctx, network.CertFile, network.KeyFile)
		if err != nil {
			return err
		}
		t.public.present(cert)
	}
	if t.front, err = d.frontAt(ctx, "listen", network.Listen); err != nil {
		return err
	}
	if err := t.front.expectProxyHeaders(network); err != nil {
		return err
	}
	site := server.Site{URL: cfg.URL, Aliases: cfg.Aliases}
	if network.ACME != nil {
		site.Aliases = slices.Concat(site.Aliases, network.ACME.Names)
	}
	if err := t.front.add(site, t.public, network.CertFile != "" || network.ACME != nil); err != nil {
		return err
	}
	if err := d.reserveConsole(ctx, t); err != nil {
		return err
	}
	return d.reserveMetrics(ctx, t)
}

func (t *hosted) serverOptions() server.Options {
	cfg := t.config
	options := server.Options{
		URL: cfg.URL, Name: cfg.Name, Version: version.Number(), Origins: cfg.Network.Origins,
		Proxies: server.Proxies{Networks: cfg.Network.TrustedProxies}, Logger: t.logger,
	}
	if cfg.Network.MetricsListen != "" {
		options.Observe = t.report.Observe
	}
	return options
}

func (d *daemon) reserveMetrics(ctx context.Context, t *hosted) error {
	address := t.config.Network.MetricsListen
	if address == "" {
		return nil
	}
	if d.endpoints[address] == nil {
		f, err := d.frontAt(ctx, "metrics_listen", address)
		if err != nil {
			return err
		}
		d.endpoints[address] = metrics.NewEndpoint()
		f.sites = server.Router{{Handler: d.endpoints[address]}}
	}
	d.endpoints[address].Add(t.report)
	return nil
}

// join starts an open tenant, and gives it its places. After an error it has none.
func (d *daemon) join(ctx context.Context, t *hosted, opened *tenant.Tenant) error {
	cert := t.public.certificate()
	if settings := t.config.Network.ACME; settings != nil {
		var err error
		if cert, err = certificate.OpenACME(ctx, *settings, opened.Gate.SealedIn(opened.Store), time.Now); err != nil {
			return err
		}
	}
	running, err := opened.Start(ctx, d.limits)
	if err != nil {
		return err
	}
	var pages http.Handler
	if t.console != nil {
		if pages, err = console.New(running, t.logger); err != nil {
			running.Stop()
			return err
		}
	}

	t.Running = running
	t.config.LogWarnings(d.Logger)
	if t.console != nil {
		t.startConsoleChores()
		t.console.answer(pages)
	}
	if cert != nil {
		t.public.present(cert)
		t.Chores.Every("refresh_certificate", 2*time.Second, 5*time.Minute, cert.Refresh)
	}
	t.startCopies(d)
	t.startNotifying(cert)
	t.watchSpace()
	t.report.Runs(running, cert)
	crls := &mailca.Publisher{Read: t.MailCA.Read, Now: time.Now}
	t.Chores.Every("publish_crls", time.Minute, time.Minute, crls.Refresh)
	t.public.answer(cseconfig.Serve(func() *cseconfig.File { return running.Current().CSEConfiguration }, crls.Serve(t.config.URL.Path()+"/crl", server.NewHandler(t.Service, t.serverOptions()))))
	return nil
}

func (t *hosted) logServing(logger *slog.Logger) {
	logger.Info("serving", "url", t.config.URL.String(), "listen", t.front.listener.Addr().String(), "tls", t.front.secured != nil, "version", version.Number())
}

func (t *hosted) startCopies(d *daemon) {
	start := func(name string, receiver forward.Receiver) {
		copier := forward.New(t.Follower(), t.Gate, name, receiver)
		t.copiers = append(t.copiers, copier)
		t.Chores.Every(schedule.Task("copy_to_"+name), time.Second, 30*time.Second, copier.Step)
	}
	settings := t.Config.Audit.Copies
	if settings.Stdout {
		start("stdout", &forward.Stream{Out: d.Stdout})
	}
	if settings.Syslog.Address != "" {
		start("syslog", &forward.SyslogReceiver{Server: settings.Syslog, Tenant: t.Config.URL.Host() + t.Config.URL.Path()})
	}
}

// watchSpace leaves a database's disk to those who run the database.
func (t *hosted) watchSpace() {
	f, ok := t.Store.(folder.Store)
	if !ok {
		return
	}
	t.Chores.Every("keep_reserve", 10*time.Second, time.Minute, func(context.Context) error { return f.KeepReserve() })
	t.Chores.Every("measure_space", time.Second, time.Minute, func(context.Context) error {
		space, err := f.Space()
		if t.Service.Limits().Writers.SetSpace(space); errors.Is(err, errors.ErrUnsupported) {
			return nil
		}
		return err
	})
}

func (t *hosted) stop() error {
	if t.Running == nil {
		return nil
	}
	t.Stop()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	for _, copier := range t.copiers {
		if err := copier.Finish(ctx); err != nil {
			t.logger.Warn("a copy of the audit log is behind, and catches up at the next start", "error", err)
		}
	}
	for _, notifier := range t.notifiers {
		_ = notifier.Release(ctx) // The lease also ends by itself.
	}
	if t.owned {
		return t.Close()
	}
	return nil
}
