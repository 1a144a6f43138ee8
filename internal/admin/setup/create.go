package setup

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"kacls/internal/app/backup"
	"kacls/internal/app/config"
	"kacls/internal/app/install"
	"kacls/internal/backend/certificate"
	"kacls/internal/base/durable"
	"kacls/internal/base/terminal"
	"kacls/internal/base/weburl"
	"kacls/internal/base/yamlfile"
)

// Made is a new service.
type Made struct {
	install.Created
	Config *config.Config
	Plan   plan
	// Identity is empty if the answers named a recipient.
	Identity string
}

// CheckRoom makes sure that a service can be made at path without touching
// anything that is there. An empty folder, such as a fresh volume, is no obstacle.
func CheckRoom(path string) error {
	folder := filepath.Dir(path)
	if info, err := os.Stat(folder); err != nil || !info.IsDir() {
		return fmt.Errorf("there is no folder %s; make it first", folder)
	}
	for _, name := range []string{filepath.Base(path), backup.IdentityFile, "root.key", "data", "backups"} {
		taken := filepath.Join(folder, name)
		if _, err := os.Lstat(taken); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		inside, err := os.ReadDir(taken)
		if err != nil || slices.ContainsFunc(inside, isContent) {
			return fmt.Errorf("%s exists, and init overwrites nothing; use another folder, or run `kacls keys init` for a configuration that you wrote", taken)
		}
	}
	return nil
}

// isContent passes over what file systems and locks leave in a folder.
func isContent(e fs.DirEntry) bool {
	return e.Name() != "lost+found" && !strings.HasPrefix(e.Name(), ".")
}

// Create makes a service from complete answers, with its configuration at path.
// It contacts no server. Bad answers leave nothing behind.
func Create(ctx context.Context, path string, answers Answers) (made *Made, err error) {
	made = &Made{Plan: newPlan(answers)}
	folder := filepath.Dir(path)
	if err := errors.Join(CheckRoom(path), made.Plan.findCertificate(folder)); err != nil {
		return nil, err
	}
	if _, _, err := made.Plan.configuration(path); err != nil {
		return nil, err
	}

	var ours []string
	defer func() {
		if err != nil {
			for _, each := range ours {
				err = errors.Join(err, os.Remove(each))
			}
		}
	}()
	if made.Plan.Recipient == "" {
		made.Identity = filepath.Join(folder, backup.IdentityFile)
		if made.Plan.Recipient, err = backup.CreateIdentity(made.Identity); err != nil {
			return nil, err
		}
		ours = append(ours, made.Identity)
	}
	var text []byte
	if made.Config, text, err = made.Plan.configuration(path); err != nil {
		return nil, err
	}
	if err := durable.Create(path, text); err != nil {
		return nil, fmt.Errorf("writing the configuration: %w", err)
	}
	ours = append(ours, path)

	made.Created, err = install.Site{Config: made.Config, Logger: slog.New(slog.DiscardHandler)}.Create(ctx)
	if err != nil && made.Backup != "" {
		// From the backup on there are keys, and no failure is a reason to delete one.
		ours = nil
		err = fmt.Errorf("%w; the files so far were kept, and `kacls keys init` makes a keyring if there is none", err)
	}
	return made, err
}

// findCertificate checks the files, and names them as a configuration in folder must.
func (p *plan) findCertificate(folder string) error {
	if p.TLS != Files {
		return nil
	}
	pair, err := certificate.Load(p.CertFile, p.KeyFile)
	if err != nil {
		return err
	}
	p.judge(pair.Leaf)
	if folder != "." {
		var keyErr error
		p.CertFile, err = filepath.Abs(p.CertFile)
		p.KeyFile, keyErr = filepath.Abs(p.KeyFile)
		err = errors.Join(err, keyErr)
	}
	return err
}

// judge only warns: a load balancer in front may have the certificate that
// browsers see.
func (p *plan) judge(leaf *x509.Certificate) {
	url, _ := weburl.ParseBase(p.URL)
	for _, name := range append([]string{url.Host()}, p.CSEHosts...) {
		if leaf.VerifyHostname(name) != nil {
			p.warn("The certificate is not for %s, so browsers will refuse it there. Its names are %s.", name, list(leaf.DNSNames))
		}
	}
	if time.Now().After(leaf.NotAfter) {
		p.warn("The certificate expired at %s.", terminal.Time(leaf.NotAfter))
	}
}

// configuration returns the file, which has passed the checks that any other must.
func (p *plan) configuration(path string) (*config.Config, []byte, error) {
	var text bytes.Buffer
	if err := texts.ExecuteTemplate(&text, "configuration", p); err != nil {
		return nil, nil, err
	}
	cfg, err := config.Parse(path, text.Bytes())
	if mistakes, ok := errors.AsType[*yamlfile.Error](err); ok {
		// Its line numbers would be those of a file that is never written.
		first := mistakes.Problems[0]
		err = fmt.Errorf("these answers give a configuration with a mistake, so nothing was written. %s: %s", first.Path, first.Message)
	}
	if err == nil {
		if i := slices.IndexFunc(cfg.Warnings, func(w config.Warning) bool { return w.Fault }); i >= 0 {
			err = fmt.Errorf("these answers give a setting that cannot work, so nothing was written. %s: %s", cfg.Warnings[i].Path, cfg.Warnings[i].Message)
		}
	}
	return cfg, text.Bytes(), err
}
