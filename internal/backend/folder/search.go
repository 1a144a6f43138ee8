package folder

import (
	"bufio"
	"context"
	"errors"
	"io/fs"
	"iter"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"kacls/internal/state/auditlog"
)

// match is a record that a search has found. line is valid until the next match
// in the same file.
type match struct {
	entry auditlog.Entry
	line  []byte
	err   error
}

// strand is an open file's next match.
type strand struct {
	match
	next func() (match, bool)
	stop func()
}

// Search implements [auditlog.Archive]. It reads the files themselves and trusts no
// index. Those of writers that ran at the same time are merged by time.
func (a AuditFolder) Search(ctx context.Context, q auditlog.Query, visit func(*auditlog.Entry, []byte) error) error {
	files, err := a.files()
	if err != nil {
		return err
	}
	var open []*strand
	defer func() {
		for _, s := range open {
			s.stop()
		}
	}()
	advance := func(s *strand) error {
		var more bool
		if s.match, more = s.next(); !more {
			s.stop()
			open = slices.DeleteFunc(open, func(other *strand) bool { return other == s })
		}
		return s.err
	}
	for len(files) > 0 || len(open) > 0 {
		var oldest *strand
		if len(open) > 0 {
			oldest = slices.MinFunc(open, func(a, b *strand) int { return a.entry.Time.Compare(b.entry.Time) })
		}
		if len(files) > 0 && len(open) < maxMerged {
			if started, _ := startOf(files[0].Name()); oldest == nil || !started.After(oldest.entry.Time.Add(longestRequest)) {
				s := &strand{}
				s.next, s.stop = iter.Pull(matches(ctx, filepath.Join(a.Dir, files[0].Name()), &q))
				open, files = append(open, s), files[1:]
				if err := advance(s); err != nil {
					return err
				}
				continue
			}
		}
		if err := visit(&oldest.entry, oldest.line); err != nil {
			return err
		}
		if err := advance(oldest); err != nil {
			return err
		}
	}
	return nil
}

const (
	// maxMerged bounds memory. Beyond it, the order is only roughly that of time.
	maxMerged = 24
	// longestRequest is how much older than its file a first record may be.
	longestRequest = 30 * time.Second
)

var errStopped = errors.New("stopped")

func matches(ctx context.Context, path string, q *auditlog.Query) iter.Seq[match] {
	return func(yield func(match) bool) {
		prefilter := q.Prefilter()
		reader, _ := readers.Get().(*bufio.Reader)
		defer readers.Put(reader)
		err := scanFile(ctx, path, reader, func(line auditlog.Line) error {
			if !prefilter.MayMatch(line.Text) {
				return nil
			}
			// Verification reports the lines that are no records.
			if e, err := auditlog.ParseEntry(line.Text); err == nil && q.Matches(&e.Record) && !yield(match{entry: e, line: line.Text}) {
				return errStopped
			}
			return nil
		})
		// Retention may remove a file at any moment.
		if err != nil && !errors.Is(err, errStopped) && !errors.Is(err, fs.ErrNotExist) {
			yield(match{err: err})
		}
	}
}

var readers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, maxLine) }}
