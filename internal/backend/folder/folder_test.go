package folder_test

import (
	"crypto/ed25519"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"kacls/internal/app/evidence"
	"kacls/internal/backend/folder"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// folderLog is a log in a folder, with a clock that the test sets.
type folderLog struct {
	*audit.Log
	folder folder.AuditFolder
	key    ed25519.PublicKey
	now    time.Time
}

func newFolderLog(t *testing.T, fileSize int64) *folderLog {
	seed := secret.Random(ed25519.SeedSize)
	l := &folderLog{
		folder: folder.AuditFolder{Dir: t.TempDir()},
		key:    ed25519.PublicKey(ed25519.NewKeyFromSeed(seed.Reveal())[ed25519.SeedSize:]),
		now:    time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC),
	}
	writer := &folder.AuditWriter{AuditFolder: l.folder, FileSize: fileSize, Now: func() time.Time { return l.now }}
	l.Log = audit.NewLog(writer, func() secret.Bytes { return seed }, slog.New(slog.DiscardHandler))
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// write moves the clock by each step and appends a record. It returns the files.
func (l *folderLog) write(t *testing.T, steps ...time.Duration) []string {
	t.Helper()
	for _, step := range steps {
		l.now = l.now.Add(step)
		if err := l.Append(audit.Record{Time: l.now}); err != nil {
			t.Fatal(err)
		}
	}
	files, err := filepath.Glob(filepath.Join(l.folder.Dir, "*.jsonl"))
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func (l *folderLog) want(t *testing.T, records uint64, faults, notes int) {
	t.Helper()
	report, err := evidence.Verify(t.Context(), l.folder, auditlog.Keys{Current: []ed25519.PublicKey{l.key}}, nil)
	if err != nil || report.Records != records || len(report.Faults) != faults || len(report.Notes) != notes {
		t.Errorf("want %d records, %d faults, %d notes; got %+v, %v", records, faults, notes, report, err)
	}
}

func TestRollingKeepsOrderWhenTheClockStepsBack(t *testing.T) {
	for size, want := range map[int64]int{1: 5, folder.DefaultFileSize: 2} {
		l := newFolderLog(t, size)
		if files := l.write(t, 0, time.Hour, 24*time.Hour, -72*time.Hour, 0); len(files) != want {
			t.Errorf("size %d: got %v, want %d files", size, files, want)
		}
		l.want(t, 5, 0, 0)
	}
}

func TestDeletedFileFailsOneWrite(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not delete an open file")
	}
	l := newFolderLog(t, folder.DefaultFileSize)
	if err := os.Remove(l.write(t, 0)[0]); err != nil {
		t.Fatal(err)
	}
	if l.Append(audit.Record{}) == nil {
		t.Error("a record in a deleted file counted as written")
	}
	l.write(t, 0)
	// The writer knows of the record that was in it.
	l.want(t, 1, 1, 0)
}

func TestTornLineIsANote(t *testing.T) {
	l := newFolderLog(t, folder.DefaultFileSize)
	path := l.write(t, 0, 0)[0]
	info, err := os.Stat(path)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(l.Close(), os.Truncate(path, info.Size()-20)); err != nil {
		t.Fatal(err)
	}
	l.want(t, 1, 0, 1)
}

func TestConcurrentUpdatesLoseNothing(t *testing.T) {
	documents := folder.Documents{Dir: t.TempDir()}
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			if err := documents.Update(t.Context(), "d", func(old []byte) ([]byte, error) { return append(old, 'x'), nil }); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	refusal := errors.New("no")
	if err := documents.Update(t.Context(), "d", func([]byte) ([]byte, error) { return nil, refusal }); !errors.Is(err, refusal) {
		t.Errorf("a failed change: got %v", err)
	}
	if got, err := documents.Get(t.Context(), "d"); len(got) != 16 {
		t.Errorf("got %q, %v", got, err)
	}
}
