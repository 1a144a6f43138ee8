package folder

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

const (
	auditSuffix = ".jsonl"
	nameTime    = "20060102T150405.000Z"
	// maxLine is well above the longest record that the limits on requests allow.
	maxLine  = 1 << 20
	pageSize = 4 << 10
)

// AuditFolder reads the audit files in Dir. It implements [auditlog.Source].
type AuditFolder struct {
	Dir string
}

// OpenAuditFolder refuses a folder without audit files, in which every search
// would find nothing.
func OpenAuditFolder(path string) (AuditFolder, error) {
	a := AuditFolder{Dir: path}
	files, err := a.files()
	if err == nil && len(files) == 0 {
		err = fmt.Errorf("%s holds no %s file; name the folder audit inside data_dir, or a copy of it", path, auditSuffix)
	}
	return a, err
}

func fileName(started time.Time, first audit.Batch) string {
	return fmt.Sprintf("%s-%s-%012d%s", started.Format(nameTime), first.Chain, first.FirstSeq, auditSuffix)
}

// startOf returns when a file was begun, by its name.
func startOf(name string) (time.Time, bool) {
	text, _, _ := strings.Cut(name, "-")
	started, err := time.Parse(nameTime, text)
	return started, err == nil
}

// chainOf returns the chain that a file's name speaks of.
func chainOf(name string) audit.ChainID {
	if parts := strings.Split(name, "-"); len(parts) == 3 {
		return audit.ChainID(parts[1])
	}
	return audit.ChainID(name)
}

// files lists the audit files in the order in which they were begun.
func (a AuditFolder) files() ([]fs.DirEntry, error) {
	entries, err := os.ReadDir(a.Dir)
	return slices.DeleteFunc(entries, func(e fs.DirEntry) bool {
		return e.IsDir() || !strings.HasSuffix(e.Name(), auditSuffix)
	}), err
}

// Scan implements [auditlog.Source].
func (a AuditFolder) Scan(ctx context.Context, visit func(auditlog.Line) error) error {
	files, err := a.files()
	if err != nil {
		return err
	}
	reader := bufio.NewReaderSize(nil, maxLine)
	for _, file := range files {
		if err := scanFile(ctx, filepath.Join(a.Dir, file.Name()), reader, visit); err != nil {
			return err
		}
	}
	return nil
}

func scanFile(ctx context.Context, path string, reader *bufio.Reader, visit func(auditlog.Line) error) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	reader.Reset(f)
	info, err := f.Stat()
	if err != nil {
		return err
	}
	var offset int64
	for place := (auditlog.Place{File: path, Line: 1}); ctx.Err() == nil; place.Line++ {
		text, err := reader.ReadSlice('\n')
		for errors.Is(err, bufio.ErrBufferFull) {
			// Too long to be a record: skip it, and pass on a line that is none.
			_, err = reader.ReadSlice('\n')
			text = []byte("?")
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if len(text) == 0 {
			return nil
		}
		// A write is cut between pages, and that may fall just after a line end.
		offset += int64(len(text))
		torn := err != nil || offset >= info.Size() && offset%pageSize == 0
		if err := visit(auditlog.Line{Text: bytes.TrimSuffix(text, []byte("\n")), Place: place, Torn: torn}); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Latest is the method of [audit.Sink].
func (a AuditFolder) Latest(_ context.Context, n int) ([][]byte, error) {
	files, err := a.files()
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var recent []fs.FileInfo
	seen := map[audit.ChainID]bool{}
	for _, file := range slices.Backward(files) {
		if info, err := file.Info(); err == nil && info.Size() > 0 && !seen[chainOf(file.Name())] {
			seen[chainOf(file.Name())] = true
			recent = append(recent, info)
		}
	}
	slices.SortStableFunc(recent, func(a, b fs.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })

	var lines [][]byte
	for _, info := range recent[:min(n, len(recent))] {
		// A file that cannot be read must not stop new records from being written.
		if line, err := lastSignedLine(filepath.Join(a.Dir, info.Name()), info.Size()); err == nil && line != nil {
			lines = append(lines, line)
		}
	}
	return lines, nil
}

func lastSignedLine(path string, size int64) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	writable := err == nil
	if !writable {
		// An auditor's copy may be read-only.
		if f, err = os.Open(path); err != nil {
			return nil, err
		}
	}
	defer f.Close()
	// Its writer may be another process that has not flushed yet.
	if err := f.Sync(); err != nil && writable {
		return nil, err
	}
	// The last line is nearly always the one, so begin with a little.
	for end, length := size, int64(16<<10); end > 0; length = min(4*length, 2*maxLine) {
		start := max(end-length, 0)
		chunk := make([]byte, end-start)
		if _, err := f.ReadAt(chunk, start); err != nil {
			return nil, err
		}
		// What follows the last line end, or comes before the first, is a part of a line.
		lines := bytes.Split(chunk, []byte("\n"))
		for i := len(lines) - 2; i > 0 || i == 0 && start == 0; i-- {
			if line := bytes.TrimSuffix(lines[i], []byte("\r")); audit.Signed(line) {
				return bytes.Clone(line), nil
			}
		}
		if end = start; start > 0 && len(lines[0]) <= maxLine {
			end = min(start+int64(len(lines[0]))+1, size)
		}
	}
	return nil, nil
}
