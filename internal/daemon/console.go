package daemon

import (
	"context"
	"fmt"
	"time"

	"kacls/internal/backend/certificate"
	"kacls/internal/backend/folder"
	"kacls/internal/core/server"
)

func (d *daemon) reserveConsole(ctx context.Context, t *hosted) error {
	settings := t.config.Console
	if settings.Listen == "" {
		return nil
	}
	t.console = newPlace(server.Unavailable(server.Options{}))
	if settings.CertFile != "" {
		cert, err := certificate.OpenFiles(ctx, settings.CertFile, settings.KeyFile)
		if err != nil {
			return fmt.Errorf("console.%w", err)
		}
		t.console.present(cert)
	}
	f, err := d.frontAt(ctx, "console.listen", settings.Listen)
	if err != nil {
		return err
	}
	d.Logger.Info("the console is on", "url", settings.URL.String(), "listen", f.listener.Addr().String())
	return f.add(server.Site{URL: settings.URL}, t.console, settings.CertFile != "")
}

func (t *hosted) startConsoleChores() {
	if cert := t.console.certificate(); cert != nil {
		t.Chores.Every("refresh_console_certificate", 2*time.Second, time.Minute, cert.Refresh)
	}
	if f, ok := t.Store.(folder.Store); ok {
		// Only the console reads the index, so without one nobody pays for it.
		t.Chores.Every("index_audit", 5*time.Second, time.Hour, (&folder.Indexer{Folder: f.AuditFolder}).Update)
	}
}
