package folder

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"kacls/internal/state/auditlog"
)

// Recent implements [auditlog.Archive].
func (a AuditFolder) Recent(ctx context.Context, q auditlog.Query, before auditlog.Position, limit int) ([]auditlog.Entry, error) {
	if until := before.Time.Add(time.Microsecond); !before.Time.IsZero() && (q.Until.IsZero() || until.Before(q.Until)) {
		q.Until = until
	}
	blocks, err := a.candidates(&q)
	if err != nil {
		return nil, err
	}
	var found []auditlog.Entry
	prefilter, buffer := q.Prefilter(), make([]byte, maxLine)
	for _, b := range blocks {
		if ctx.Err() != nil || b.last.Before(q.Since) {
			break
		}
		err := a.readBackward(b, buffer, func(line []byte) {
			if !prefilter.MayMatch(line) {
				return
			}
			e, err := auditlog.ParseEntry(line)
			if err != nil || !q.Matches(&e.Record) || !before.Time.IsZero() && e.Position().Compare(before) >= 0 {
				return
			}
			i, _ := slices.BinarySearchFunc(found, e, func(a, b auditlog.Entry) int { return b.Position().Compare(a.Position()) })
			if found = slices.Insert(found, i, e); len(found) >= limit {
				// Nothing older can make the page, so the prefilter may now drop it.
				found, q.Since = found[:limit], found[limit-1].Time
			}
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return found, ctx.Err()
}

// candidates returns the blocks that may hold a match, the newest first.
func (a AuditFolder) candidates(q *auditlog.Query) ([]block, error) {
	files, err := a.files()
	terms, unknown := wantedBy(q), time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
	var blocks []block
	for _, file := range slices.Backward(files) {
		info, err := file.Info()
		if err != nil {
			continue
		}
		_, covered := a.readIndex(file.Name(), info.Size(), func(b block, f filter) {
			if q.Covers(b.first, b.last) && f.mayHold(terms) {
				blocks = append(blocks, b)
			}
		})
		if covered < info.Size() {
			blocks = append(blocks, block{file: file.Name(), start: covered, end: info.Size(), last: unknown})
		}
	}
	slices.SortStableFunc(blocks, func(a, b block) int { return b.last.Compare(a.last) })
	return blocks, err
}

// readBackward visits a block's lines from the last to the first.
func (a AuditFolder) readBackward(b block, buffer []byte, visit func(line []byte)) error {
	f, err := os.Open(filepath.Join(a.Dir, b.file))
	if err != nil {
		return err
	}
	defer f.Close()
	for end := b.end; end > b.start; {
		start := max(b.start, end-int64(len(buffer)))
		chunk := buffer[:end-start]
		if _, err := f.ReadAt(chunk, start); err != nil {
			return err
		}
		if cut := bytes.IndexByte(chunk, '\n') + 1; start > b.start && cut < len(chunk) {
			// The next chunk has the whole of the line that this one begins in.
			chunk, start = chunk[cut:], start+int64(cut)
		}
		for _, line := range slices.Backward(bytes.Split(chunk, []byte("\n"))) {
			if len(line) > 0 {
				visit(line)
			}
		}
		end = start
	}
	return nil
}
