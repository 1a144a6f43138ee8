// Package demo runs the ordinary service against the sandbox's issuers. It
// configures the service as an operator would, and unlocks nothing.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"

	"github.com/go-jose/go-jose/v4"

	"kacls/internal/app/backup"
	"kacls/internal/app/config"
	"kacls/internal/app/install"
	"kacls/internal/app/tenant"
	"kacls/internal/daemon"
	"kacls/internal/demo/sandbox"
)

var rules = `trusted_proxies: [127.0.0.1]
limits:
  - {name: mass-opening, resources: ` + strconv.Itoa(mostDocuments) + `, per: 10m, action: refuse}
labels:
  - name: finance
    when: claim_has(authn, "groups", "finance")
perimeters:
  - name: finance-only
    when: '"finance" in labels'
    require: claim_has(authn, "groups", "finance")
  - name: second-factor
    require: claim_has(authn, "amr", "mfa")
    operations: [unwrap]
    mode: log
admins:
  identity_provider: corp
  emails: [` + firstAdmin + `, ` + secondAdmin + `]
  audiences: [` + decrypter + `]
  approval: required
`

const (
	firstAdmin  = "admin@example.com"
	secondAdmin = "security@example.com"
	auditor     = "auditor@example.com"
	responder   = "analyst@example.com"
	// decrypter is the OAuth client of the admins' takeout tool.
	decrypter = "decrypter"
)

// offerConsole returns the settings of a console at address, and its URL.
func offerConsole(issuers *sandbox.Sandbox, address net.Addr) (settings, url string) {
	url = "http://" + address.String()
	issuers.OfferSignIn("console", url+"/callback", []sandbox.Account{
		{Email: firstAdmin, Description: "An admin, who can approve the takeout that waits"},
		{Email: secondAdmin, Description: "Another admin, who has asked for that takeout"},
		{Email: responder, Description: "A responder, who can read and block"},
		{Email: auditor, Description: "An auditor, who can only read"},
		{Email: reader, Description: "An ordinary user, who does not get in"},
	})
	return fmt.Sprintf("console: {listen: '%s', url: '%s', client_id: console, responders: [%s], auditors: [%s]}\n", address, url, responder, auditor), url
}

// Run gives the tour. Unless once is set, it then serves until ctx ends.
func Run(ctx context.Context, out io.Writer, logger *slog.Logger, once bool) (err error) {
	folder, err := os.MkdirTemp("", "kacls-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(folder)
	issuers, err := sandbox.Start(ctx, jose.RS256)
	if err != nil {
		return err
	}
	issuers.Tools = []string{decrypter}
	// Closing the sandbox fails any fetch of its keys that is still under way,
	// which is no news for the reader.
	running, end := context.WithCancel(context.WithoutCancel(ctx))
	logger = slog.New(until{logger.Handler(), running})
	defer issuers.Close()
	defer end()
	listeners := make([]net.Listener, 2)
	for i := range listeners {
		if listeners[i], err = new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0"); err != nil {
			return err
		}
		defer listeners[i].Close()
	}

	url := "http://" + listeners[0].Addr().String() + "/v1"
	console, consoleURL := offerConsole(issuers, listeners[1].Addr())
	d, err := deploy(ctx, filepath.Join(folder, "kacls.yaml"), issuers.Config(url)+rules+console, logger)
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(ctx)
	stopped := make(chan error, 1)
	go func() {
		stopped <- daemon.Run(serving, d, daemon.Options{Logger: logger, Listeners: listeners})
	}()
	defer func() {
		stop()
		err = errors.Join(err, <-stopped, d.Close())
	}()

	fmt.Fprintf(out, "The key service is at %s.\nIts configuration, keys and audit log are in %s until it stops.\n"+
		"Stand-ins for Google and for an identity provider (IdP) sign real tokens on this machine.\n", url, folder)
	t := &tour{
		ctx: ctx, out: out, issuers: issuers, deployment: d,
		client: sandbox.Client{URL: url, HTTP: newClient(nil)},
	}
	if err := t.run(); err != nil {
		return fmt.Errorf("the tour went wrong: %w", err)
	}
	if once {
		fmt.Fprintln(out, "\nEvery step went as it should.")
		return nil
	}
	if err := t.work(); err != nil {
		return fmt.Errorf("the tour went wrong: %w", err)
	}
	t.printCommands()
	fmt.Fprintf(out, "\n7. See all this in the console: %s\n"+
		"   Sign in as %s, block %s, and approve the takeout, which makes the last command work.\n", consoleURL, firstAdmin, robbed)
	fmt.Fprintln(out, "\nStill serving. Press Ctrl-C to stop.")
	<-ctx.Done()
	return nil
}

func deploy(ctx context.Context, path, configuration string, logger *slog.Logger) (*tenant.Tenant, error) {
	recipient, err := backup.CreateIdentity(filepath.Join(filepath.Dir(path), "recovery.key"))
	if err != nil {
		return nil, err
	}
	configuration += fmt.Sprintf("backup: {dir: backups, recipients: [%s]}\n", recipient)
	if err := os.WriteFile(path, []byte(configuration), 0o600); err != nil {
		return nil, err
	}
	cfg, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	site := install.Site{Config: cfg, Logger: logger}
	if _, err := site.Create(ctx); err != nil {
		return nil, err
	}
	return tenant.Open(ctx, cfg, logger)
}

// until is a log that falls silent when a context ends.
type until struct {
	slog.Handler
	lifetime context.Context
}

func (u until) Enabled(ctx context.Context, level slog.Level) bool {
	return u.lifetime.Err() == nil && u.Handler.Enabled(ctx, level)
}

// WithAttrs keeps a logger that is derived from this one silent too.
func (u until) WithAttrs(attrs []slog.Attr) slog.Handler {
	return until{u.Handler.WithAttrs(attrs), u.lifetime}
}
