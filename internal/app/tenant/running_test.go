package tenant_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kacls/internal/app/backup"
	"kacls/internal/app/config"
	"kacls/internal/app/install"
	"kacls/internal/app/mailca"
	"kacls/internal/app/tenant"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/limit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/store"
	"kacls/internal/testkit"
)

// newTenant has a backup folder.
func newTenant(t *testing.T, settings string) *tenant.Tenant {
	dir := t.TempDir()
	recipient, err := backup.CreateIdentity(filepath.Join(dir, "identity.txt"))
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "kacls.yaml"), fmt.Appendf(nil, "url: http://127.0.0.1:1/v1\nworkspace_domains: [example.com]\n"+
		"identity_providers: [{name: corp, issuer: 'http://127.0.0.1:1', audiences: [web]}]\nbackup: {dir: backups, recipients: [%s]}\n%s", recipient, settings), 0o600))
	cfg, err := config.Load(filepath.Join(dir, "kacls.yaml"))
	must(t, err)
	_, err = install.Site{Config: cfg, Logger: quiet}.Create(t.Context())
	must(t, err)
	d, err := tenant.Open(t.Context(), cfg, quiet)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d
}

func start(t *testing.T, d *tenant.Tenant) *tenant.Running {
	running, err := d.Start(t.Context(), limit.New(1))
	must(t, err)
	t.Cleanup(running.Stop)
	return running
}

// slowLog stands for a large one.
type slowLog struct{ store.Store }

func (s slowLog) Heads(ctx context.Context) ([][]byte, error) {
	time.Sleep(100 * time.Millisecond)
	return s.Store.Heads(ctx)
}

func TestStartWaitsUntilTheLimitsHaveCounted(t *testing.T) {
	t.Parallel()
	d := newTenant(t, "limits: [{name: mass, resources: 1, per: 1h, action: refuse}]\n")
	opening := audit.Record{Time: time.Now(), Operation: protocol.Unwrap, Outcome: audit.Allowed, User: "alice@example.com", ResourceName: "first"}
	must(t, d.Audit.Append(opening))
	d.Store = slowLog{d.Store}
	start(t, d)
	opening.ResourceName = "second"
	if _, refusing := d.Tally.Admit(d.Config.Limits, &opening); refusing == nil {
		t.Error("the first request after a start has a fresh count")
	}
}

func TestFailureToMirrorOneDocumentIsReportedUntilItEnds(t *testing.T) {
	t.Parallel()
	d := newTenant(t, "")
	path := d.Config.Backup.Mirror(d.Config.URL).Folder.Path(mailca.Document)
	must(t, os.MkdirAll(path, 0o700))
	if err := d.Gate.CheckMirror(t.Context()); err == nil || !strings.Contains(err.Error(), path) {
		t.Errorf("the doctor would find %v", err)
	}
	// No chore of this package follows the register.
	must(t, d.MailCA.Restore(t.Context(), mailca.Register{Covers: []mailca.ID{"ca"}}, ""))
	running := start(t, d)
	testkit.Eventually(t, "the failure is reported", func() bool { return running.Chores.Troubles()[tenant.KeepMirror] != nil })
	must(t, os.Remove(path))
	testkit.Eventually(t, "the failure is over", func() bool { return running.Chores.Troubles()[tenant.KeepMirror] == nil })
	if info, err := os.Stat(path); err != nil || info.Size() == 0 {
		t.Errorf("the mirror has no register: %v", err)
	}
}

// After a failover, a running replica may put back the keyring a moment before the blocks.
func TestStartWaitsForAReplicaToPutTheBlocksBack(t *testing.T) {
	t.Parallel()
	running, bob := newTenant(t, ""), blocks.Target{User: "bob@example.com"}
	_, err := running.Blocks.Add(t.Context(), state.Author{}, bob, "left")
	must(t, err)
	must(t, os.Remove(filepath.Join(running.Config.DataDir, "blocks.json")))
	must(t, os.RemoveAll(running.Config.Backup.Dir))
	d, err := tenant.Open(t.Context(), running.Config, quiet)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	healed := make(chan error, 1)
	time.AfterFunc(300*time.Millisecond, func() { healed <- running.Blocks.Refresh(t.Context()) })
	start(t, d)
	if must(t, <-healed); !d.Blocks.Has(bob) {
		t.Error("the service started without the block")
	}
}
