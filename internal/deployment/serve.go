package deployment

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"time"

	"kacls/internal/audit"
	"kacls/internal/config"
	"kacls/internal/operation"
	"kacls/internal/peer"
	"kacls/internal/server"
	"kacls/internal/service"
	"kacls/internal/textfile"
	"kacls/internal/token"
	"kacls/internal/version"
)

const (
	refreshEvery    = time.Second
	suppressedEvery = 10 * time.Second
)

// Serve runs the service on listener until ctx ends, and then finishes the
// requests in flight.
func (d *Deployment) Serve(ctx context.Context, listener net.Listener) error {
	cfg := d.Config
	tlsConfig, err := loadTLS(cfg.Network)
	if err != nil {
		return err
	}
	trusted := cfg.Tokens
	trusted.Self = token.Self{URL: cfg.URL, Keys: service.OwnKeys{Keeper: d.Keys}}
	svc := service.New(
		service.Parts{Keys: d.Keys, Audit: d.Audit, Peers: peer.NewClient(), Now: time.Now, Logger: d.logger},
		&service.Settings{
			URL: cfg.URL, WorkspaceDomains: cfg.WorkspaceDomains, Policy: cfg.Policy, Admins: cfg.Admins, ImportFrom: cfg.ImportFrom,
			Verifier: token.NewVerifier(trusted, nil, d.logger),
		})
	handler := server.NewHandler(svc, server.Options{
		URL: cfg.URL, Name: cfg.Name, Version: version.Number(), Origins: cfg.Network.Origins,
		Proxies: server.Proxies{Networks: cfg.Network.TrustedProxies}, Logger: d.logger,
	})

	// The log reports its own failures, and requests get 503 until it recovers,
	// so the errors of these records need no second handling.
	var chores sync.WaitGroup
	ctx, stop := context.WithCancel(ctx)
	chores.Go(func() { every(ctx, refreshEvery, func() { svc.Settings().Verifier.Refresh() }) })
	chores.Go(func() {
		every(ctx, refreshEvery, d.reporting("following the keyring", func() error { return d.Keys.Refresh(ctx) }))
	})
	chores.Go(func() { every(ctx, suppressedEvery, func() { _ = svc.RecordSuppressed() }) })
	_ = d.Record(audit.Record{Operation: operation.ServiceStart, Detail: "version " + version.Number()})

	d.logger.Info("serving", "url", cfg.URL.String(), "listen", listener.Addr().String(), "tls", tlsConfig != nil, "version", version.Number())
	err = server.Serve(ctx, listener, handler, tlsConfig, d.logger)

	stop()
	chores.Wait()
	_ = svc.RecordSuppressed()
	_ = d.Record(audit.Record{Operation: operation.ServiceStop})
	d.logger.Info("stopped")
	return err
}

// every runs chore now, and then at each interval until ctx ends.
func every(ctx context.Context, interval time.Duration, chore func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		chore()
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// reporting logs a chore's failure when it begins, changes and ends, rather
// than at each attempt.
func (d *Deployment) reporting(what string, chore func() error) func() {
	var last string
	return func() {
		switch err := chore(); {
		case err != nil && err.Error() != last:
			last = err.Error()
			d.logger.Error(what+" failed", "error", err)
		case err == nil && last != "":
			last = ""
			d.logger.Info(what + " works again")
		}
	}
}

// loadTLS returns nil for a listener that speaks plain HTTP.
func loadTLS(network config.Network) (*tls.Config, error) {
	if network.CertFile == "" {
		return nil, nil
	}
	chain, err := textfile.Read(network.CertFile)
	if err != nil {
		return nil, fmt.Errorf("tls.cert_file: %w", err)
	}
	key, err := textfile.Read(network.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("tls.key_file: %w", err)
	}
	certificate, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, fmt.Errorf("%s and %s must be a PEM certificate and its unencrypted key: %w", network.CertFile, network.KeyFile, err)
	}
	return server.TLSConfig(func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &certificate, nil }), nil
}
