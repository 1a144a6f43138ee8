// Package auditlog reads the stored audit log: it searches it, and follows it as it grows.
package auditlog

import (
	"context"
	"fmt"
	"time"

	"kacls/internal/core/audit"
)

// Archive is a stored log, and all that can be done with it but writing.
type Archive interface {
	Source
	// Search visits the matching records, oldest first, in constant memory.
	Search(ctx context.Context, q Query, visit func(e *Entry, line []byte) error) error
	// Recent returns the newest matching records that come before a position, up
	// to limit and newest first. The zero position is after all of them.
	Recent(ctx context.Context, q Query, before Position, limit int) ([]Entry, error)
	// Heads returns the last durable, signed line of every chain.
	Heads(ctx context.Context) ([][]byte, error)
	// After returns the stored lines of a chain that follow seq, up to limit.
	After(ctx context.Context, chain audit.ChainID, seq uint64, limit int) ([][]byte, error)
	// Segments lists, oldest first, those that ended before a time.
	Segments(ctx context.Context, before time.Time) ([]Segment, error)
	Remove(ctx context.Context, segment Segment) error
}

// Line is a stored line. Text is valid until the next line is read.
type Line struct {
	Text  []byte
	Place Place
	// Torn marks a file's last line if it ends as a cut write would leave it.
	Torn bool
	// FiledAs reports whether the store's searches would find the record for what
	// it is. It is nil in a store that searches the lines themselves.
	FiledAs func(*Entry) bool
}

// Source is a stored log.
type Source interface {
	// Scan visits every line, those of each chain in the order of writing.
	Scan(ctx context.Context, visit func(Line) error) error
}

// Place locates a line for a person.
type Place struct {
	File string `json:"file,omitzero"`
	Line uint64 `json:"line,omitzero"`
}

func (p Place) String() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d", p.File, p.Line)
}

// Segment is a part of the log that is removed as a whole: a file, or a
// partition of a table.
type Segment struct {
	Name string
	// Last holds the last signed line of each chain in it, or nil for a chain
	// that has none there.
	Last map[audit.ChainID][]byte
}
