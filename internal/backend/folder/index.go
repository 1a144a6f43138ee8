package folder

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"kacls/internal/base/durable"
	"kacls/internal/state/auditlog"
)

// The index lets [AuditFolder.Recent] skip most of the log. It is a cache: what
// is missing or damaged in it is read from the log, and built again.
//
// An audit file's index is a row of summaries, each of a run of its lines.
const (
	blockRecords = 1024
	// A tail shorter than minTail is read faster than its summary would be.
	minTail = 32 << 10
	// idleAfter is when a file's tail is summarised though it fills no block.
	idleAfter = time.Minute

	summaryHeader = 4 * 8
	summarySize   = summaryHeader + filterSize + crc32.Size
)

// block is a run of lines, from one offset to another, and the times they span.
type block struct {
	file        string
	start, end  int64
	first, last time.Time
}

func (a AuditFolder) indexPath(name string) string {
	return filepath.Join(a.Dir+"-index", name+".1")
}

// readIndex visits the sound summaries of a file of size bytes, and returns how
// many they are and where the lines that they cover end.
func (a AuditFolder) readIndex(name string, size int64, visit func(block, filter)) (count, covered int64) {
	f, err := os.Open(a.indexPath(name))
	if err != nil {
		return 0, 0
	}
	defer f.Close()
	summary := make([]byte, summarySize)
	number := func(i int) int64 { return int64(binary.BigEndian.Uint64(summary[8*i:])) } //nolint:gosec // Written from an int64.
	for ; ; count++ {
		const sumAt = summarySize - crc32.Size
		_, err := io.ReadFull(f, summary)
		b := block{name, number(0), number(1), time.UnixMicro(number(2)), time.UnixMicro(number(3) + 1)}
		if err != nil || crc32.ChecksumIEEE(summary[:sumAt]) != binary.BigEndian.Uint32(summary[sumAt:]) || b.start != covered || b.end > size {
			return count, covered
		}
		visit(b, summary[summaryHeader:sumAt])
		covered = b.end
	}
}

// Indexer keeps the index of a folder up to date.
type Indexer struct {
	Folder AuditFolder
	// done holds the size at which a file needed no more work.
	done map[string]int64
}

// Update summarises what has been written since the last call.
func (x *Indexer) Update(ctx context.Context) error {
	files, err := x.Folder.files()
	done := map[string]int64{}
	for _, file := range files {
		info, failure := file.Info()
		if failure == nil && x.done[file.Name()] != info.Size() && info.Size() >= minTail {
			failure = x.Folder.index(ctx, info)
		}
		if failure == nil && time.Since(info.ModTime()) > 2*idleAfter {
			done[file.Name()] = info.Size()
		} else if !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	x.done = done
	return err
}

func (a AuditFolder) index(ctx context.Context, info fs.FileInfo) error {
	count, covered := a.readIndex(info.Name(), info.Size(), func(block, filter) {})
	if info.Size()-covered < minTail {
		return nil
	}
	log, err := os.Open(filepath.Join(a.Dir, info.Name()))
	if err != nil {
		return err
	}
	defer log.Close()
	path := a.indexPath(info.Name())
	if err := durable.Mkdir(filepath.Dir(path)); err != nil {
		return err
	}
	out, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer out.Close()

	lines := bufio.NewReaderSize(io.NewSectionReader(log, covered, info.Size()-covered), 64<<10)
	for ; ctx.Err() == nil; count++ {
		b, terms, records, err := summarise(lines, covered)
		if err != nil || records < blockRecords && (b.end-b.start < minTail || time.Since(info.ModTime()) < idleAfter) {
			return err
		}
		summary, err := binary.Append(nil, binary.BigEndian, []int64{b.start, b.end, b.first.UnixMicro(), b.last.UnixMicro()})
		if err != nil {
			return err
		}
		summary = append(summary, terms...)
		if _, err := out.WriteAt(binary.BigEndian.AppendUint32(summary, crc32.ChecksumIEEE(summary)), count*summarySize); err != nil {
			return err
		}
		covered = b.end
	}
	return ctx.Err()
}

func summarise(lines *bufio.Reader, start int64) (b block, terms filter, records int, err error) {
	b, terms = block{start: start, end: start}, make(filter, filterSize)
	for ; records < blockRecords; records++ {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return block{}, nil, 0, err
		}
		b.end += int64(len(line))
		if e, err := auditlog.ParseEntry(line); err == nil {
			terms.add(&e.Record)
			if b.first.IsZero() || e.Time.Before(b.first) {
				b.first = e.Time
			}
			if e.Time.After(b.last) {
				b.last = e.Time
			}
		}
	}
	return b, terms, records, nil
}
