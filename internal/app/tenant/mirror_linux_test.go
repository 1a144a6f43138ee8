package tenant_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"kacls/internal/app/backup"
	"kacls/internal/app/config"
	"kacls/internal/app/install"
	"kacls/internal/app/tenant"
	"kacls/internal/core/limit"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
)

func TestHangIsHeldAgainstItsBackupFolderAlone(t *testing.T) {
	t.Parallel()
	dir, ctx := t.TempDir(), t.Context()
	recipient, err := backup.CreateIdentity(filepath.Join(dir, "identity.txt"))
	must(t, err)
	configure := func(folder string) *config.Config {
		must(t, os.Mkdir(filepath.Join(dir, folder), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, "kacls.yaml"), fmt.Appendf(nil, "url: http://127.0.0.1:1/v1\nworkspace_domains: [example.com]\n"+
			"identity_providers: [{name: corp, issuer: 'http://127.0.0.1:1', audiences: [web]}]\nbackup: {dir: %s, recipients: [%s]}\n", folder, recipient), 0o600))
		cfg, err := config.Load(filepath.Join(dir, "kacls.yaml"))
		must(t, err)
		return cfg
	}
	cfg := configure("hanging")
	_, err = install.Site{Config: cfg, Logger: quiet}.Create(ctx)
	must(t, err)
	open := func() *tenant.Tenant {
		d, err := tenant.Open(ctx, cfg, quiet)
		must(t, err)
		t.Cleanup(func() { must(t, d.Close()) })
		return d
	}

	// A read of a pipe lasts until its writer closes it.
	path := cfg.Backup.Mirror(cfg.URL).Folder.Path(keyring.Document)
	must(t, os.Remove(path))
	must(t, syscall.Mkfifo(path, 0o600))
	pipe, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	defer pipe.Close()
	first := open()
	must(t, os.Remove(path))

	// A tenant that waits is opened again and again, and each call that hangs costs a thread.
	if err := open().Gate.MirrorErr(); err == nil || !strings.Contains(err.Error(), "gave no answer") {
		t.Errorf("a folder that still owes an answer is asked again: %v", err)
	}

	running, err := first.Start(ctx, limit.New(1))
	must(t, err)
	defer running.Stop()
	moved := configure("sound")
	_, err = running.Reloader.Reload(ctx)
	must(t, err)
	testkit.Eventually(t, "the new folder has a mirror", func() bool {
		_, err := moved.Backup.Mirror(moved.URL).Get(ctx, keyring.Document)
		return err == nil
	})
}
