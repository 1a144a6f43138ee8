package folder

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sort"
	"strconv"
	"strings"
	"sync"
	"time"

	"kacls/internal/base/durable"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// ends remembers the last signed line of files, so that following the log costs
// a stat for each chain and a read only for those that have grown.
var ends = struct {
	sync.Mutex
	byPath map[string]fileEnd
}{byPath: map[string]fileEnd{}}

type fileEnd struct {
	size     int64
	modified time.Time
	line     []byte
}

func (a AuditFolder) end(file fs.DirEntry) (fileEnd, error) {
	info, err := file.Info()
	if err != nil {
		return fileEnd{}, err
	}
	path := filepath.Join(a.Dir, file.Name())
	ends.Lock()
	defer ends.Unlock()
	end, known := ends.byPath[path]
	if !known || end.size != info.Size() || !end.modified.Equal(info.ModTime()) {
		end = fileEnd{size: info.Size(), modified: info.ModTime()}
		if end.line, err = lastSignedLine(path, end.size); err != nil {
			return fileEnd{}, err
		}
		ends.byPath[path] = end
	}
	return end, nil
}

// Heads implements [auditlog.Archive].
func (a AuditFolder) Heads(ctx context.Context) ([][]byte, error) {
	files, err := a.files()
	if err != nil {
		return nil, err
	}
	var lines [][]byte
	seen := map[audit.ChainID]bool{}
	for _, file := range slices.Backward(files) {
		if seen[chainOf(file.Name())] {
			continue
		} else if _, ours := startOf(file.Name()); !ours {
			more, err := headsOfCopy(ctx, filepath.Join(a.Dir, file.Name()))
			if err != nil {
				return nil, err
			}
			lines = append(lines, more...)
			continue
		}
		end, err := a.end(file)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if end.line != nil {
			lines, seen[chainOf(file.Name())] = append(lines, end.line), true
		}
	}
	slices.Reverse(lines)
	return lines, nil
}

// headsOfCopy reads a file that someone else has named, and that may hold many chains.
func headsOfCopy(ctx context.Context, path string) ([][]byte, error) {
	last, seqs := map[audit.ChainID][]byte{}, map[audit.ChainID]uint64{}
	err := scanFile(ctx, path, bufio.NewReaderSize(nil, maxLine), func(line auditlog.Line) error {
		text := bytes.TrimSpace(line.Text)
		if link, err := auditlog.LinkOf(text); err == nil && audit.Signed(text) && link.Seq > seqs[link.Chain] {
			last[link.Chain], seqs[link.Chain] = bytes.Clone(text), link.Seq
		}
		return nil
	})
	return slices.SortedFunc(maps.Values(last), bytes.Compare), err
}

// firstSeqOf returns what a file's name says of its first record.
func firstSeqOf(name string) uint64 {
	seq, _ := strconv.ParseUint(strings.TrimSuffix(name[strings.LastIndex(name, "-")+1:], auditSuffix), 10, 64)
	return seq
}

// After implements [auditlog.Archive].
func (a AuditFolder) After(_ context.Context, chain audit.ChainID, seq uint64, limit int) ([][]byte, error) {
	files, err := a.files()
	if err != nil {
		return nil, err
	}
	files = slices.DeleteFunc(files, func(f fs.DirEntry) bool { return chainOf(f.Name()) != chain })
	var lines [][]byte
	for i, file := range files {
		if len(lines) == limit || i+1 < len(files) && firstSeqOf(files[i+1].Name()) <= seq+1 {
			continue
		}
		more, err := linesAfter(filepath.Join(a.Dir, file.Name()), seq, limit-len(lines))
		if err != nil {
			return nil, err
		}
		lines = append(lines, more...)
	}
	return lines, nil
}

func linesAfter(path string, seq uint64, limit int) ([][]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	const step = 16 << 10
	reader := bufio.NewReader(nil)
	// seek stops at the first whole line from a step on.
	seek := func(steps int) {
		reader.Reset(io.NewSectionReader(f, int64(steps)*step, info.Size()))
		if steps > 0 {
			_, _ = reader.ReadBytes('\n') // The next read meets the same error.
		}
	}
	past := sort.Search(int(info.Size()/step)+1, func(steps int) bool {
		seek(steps)
		line, _ := reader.ReadBytes('\n')
		link, err := auditlog.LinkOf(line)
		return err != nil || link.Seq > seq
	})
	var lines [][]byte
	for seek(max(past-1, 0)); len(lines) < limit; {
		line, err := reader.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		if link, err := auditlog.LinkOf(line); err == nil && link.Seq > seq {
			lines = append(lines, bytes.TrimSuffix(line, []byte("\n")))
		}
	}
	return lines, nil
}

// Segments implements [auditlog.Archive].
func (a AuditFolder) Segments(_ context.Context, before time.Time) ([]auditlog.Segment, error) {
	files, err := a.files()
	var segments []auditlog.Segment
	kept := map[audit.ChainID]bool{}
	for _, file := range files {
		if started, ok := startOf(file.Name()); !ok || !started.Before(before) {
			continue
		}
		end, err := a.end(file)
		if err != nil {
			return nil, err
		}
		last, ok := auditlog.TimeOf(end.line)
		if !ok {
			last = end.modified
		}
		chain := chainOf(file.Name())
		if kept[chain] = kept[chain] || !last.Before(before); kept[chain] {
			continue
		}
		segments = append(segments, auditlog.Segment{Name: file.Name(), Last: map[audit.ChainID][]byte{chain: end.line}})
	}
	return segments, err
}

// Remove implements [auditlog.Archive].
func (a AuditFolder) Remove(_ context.Context, segment auditlog.Segment) error {
	path := filepath.Join(a.Dir, segment.Name)
	ends.Lock()
	delete(ends.byPath, path)
	ends.Unlock()
	for _, path := range []string{a.indexPath(segment.Name), path} {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	// One by one, so that a crash leaves no gap in a chain.
	return durable.SyncDir(a.Dir)
}
