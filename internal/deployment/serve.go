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
	svc := service.New(
		service.Parts{Keys: d.Keys, Audit: d.Audit, Now: time.Now, Logger: d.logger},
		&service.Settings{
			URL: cfg.URL, WorkspaceDomains: cfg.WorkspaceDomains, Policy: cfg.Policy,
			Verifier: token.NewVerifier(cfg.Tokens, nil, d.logger),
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
