package evidence_test

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/app/evidence"
	"kacls/internal/backend/folder"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
)

const day = 24 * time.Hour

var (
	ourSeed, otherSeed = seedOf(1), seedOf(2)
	ourKeys            = auditlog.Keys{Current: []ed25519.PublicKey{publicOf(ourSeed)}}
)

func seedOf(b byte) secret.Bytes { return secret.New(bytes.Repeat([]byte{b}, ed25519.SeedSize)) }

func publicOf(seed secret.Bytes) ed25519.PublicKey {
	return ed25519.PublicKey(ed25519.NewKeyFromSeed(seed.Reveal())[ed25519.SeedSize:])
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// history is a log in real files, on a clock that the test moves.
type history struct {
	*testing.T
	folder.AuditFolder
	service *audit.Log
	// saved holds the heads of every checkpoint so far.
	saved []audit.Head
}

func withHistory(t *testing.T, name string, test func(*history)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		testkit.OnSimulatedClock(t, func(t *testing.T) {
			h := &history{T: t, AuditFolder: folder.AuditFolder{Dir: t.TempDir()}}
			h.service = h.writer(ourSeed)
			test(h)
		})
	})
}

func (h *history) writer(seed secret.Bytes) *audit.Log {
	log := audit.NewLog(&folder.AuditWriter{AuditFolder: h.AuditFolder, FileSize: folder.DefaultFileSize, Now: time.Now}, func() secret.Bytes { return seed }, slog.New(slog.DiscardHandler))
	h.Cleanup(func() { check(h, log.Close()) })
	return log
}

func write(log *audit.Log, r audit.Record) error {
	time.Sleep(time.Millisecond)
	r.Time = time.Now()
	return log.Append(r)
}

// pass has the service write often enough to keep its chain, and ends each day
// with a command and a checkpoint.
func (h *history) pass(days int) {
	for range days {
		for range 3 {
			check(h, write(h.service, audit.Record{Operation: protocol.Unwrap}))
			time.Sleep(day / 3)
		}
		check(h, write(h.writer(ourSeed), audit.Record{Operation: protocol.BlockAdd}))
		line, err := evidence.Checkpoint(h.Context(), h, ourKeys, ourSeed, time.Now())
		check(h, err)
		heads, err := readCheckpoints(line, ourKeys)
		check(h, err)
		h.saved = append(h.saved, heads...)
	}
}

func (h *history) tryPrune(archive auditlog.Archive, before time.Time) ([]string, error) {
	return evidence.Prune(h.Context(), archive, ourKeys, before, func(pruned *audit.Pruned, _ []string) error {
		return write(h.service, audit.Record{Operation: protocol.AuditPrune, Pruned: pruned})
	})
}

func (h *history) prune(age time.Duration) []string {
	h.Helper()
	names, err := h.tryPrune(h, time.Now().Add(-age))
	check(h, err)
	return names
}

// files returns those that hold an operation, the oldest first.
func (h *history) files(op protocol.Operation) []string {
	paths, err := filepath.Glob(filepath.Join(h.Dir, "*.jsonl"))
	check(h, err)
	return slices.DeleteFunc(paths, func(path string) bool { return !strings.Contains(h.read(path), `"`+string(op)+`"`) })
}

func (h *history) read(path string) string {
	text, err := os.ReadFile(path)
	check(h, err)
	return string(text)
}

func (h *history) put(path, text string) { check(h, os.WriteFile(path, []byte(text), 0o600)) }

func (h *history) remove(paths ...string) {
	for _, path := range paths {
		check(h, os.Remove(path))
	}
}

func (h *history) verify(saved []audit.Head) evidence.Report {
	report, err := evidence.Verify(h.Context(), h, ourKeys, saved)
	check(h, err)
	return report
}

func (h *history) wantWhole() {
	h.Helper()
	if report := h.verify(h.saved); len(report.Faults) > 0 || report.Records == 0 {
		h.Fatalf("%d records, and the faults %v", report.Records, report.Faults)
	}
}

// wantFault uses no checkpoint: the log alone must show it.
func (h *history) wantFault(text string) {
	h.Helper()
	if faults := fmt.Sprint(h.verify(nil).Faults); !strings.Contains(faults, text) {
		h.Fatalf("want a fault that says %q, got %s", text, faults)
	}
}
