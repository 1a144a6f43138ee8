package auditlog

import (
	"bytes"
	"errors"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/core/audit"
)

// Entry is a record with its place in a chain: one line of the log.
type Entry struct {
	audit.Record
	audit.Link
	// Unsigned is a reader's finding that no signature covers it. It is never stored.
	Unsigned bool `json:"-"`
}

// ParseEntry reads one line of the log. It verifies nothing.
func ParseEntry(line []byte) (Entry, error) {
	var e Entry
	err := json.Unmarshal(line, &e)
	return e, err
}

// LinkOf reads the link at the end of a line, without parsing the record.
func LinkOf(line []byte) (audit.Link, error) {
	var link audit.Link
	// Users' text cannot imitate this, as its quotes are escaped, and claims that
	// do come earlier in the line.
	at := bytes.LastIndex(line, []byte(`,"format":`))
	if at < 0 {
		return link, errors.New("not an audit record")
	}
	err := json.Unmarshal(append([]byte("{"), line[at+1:]...), &link)
	return link, err
}

// TimeOf reads the time at the start of a line, without parsing the rest.
func TimeOf(line []byte) (time.Time, bool) {
	rest, found := bytes.CutPrefix(line, []byte(`{"time":"`))
	text, _, _ := bytes.Cut(rest, []byte(`"`))
	var at time.Time
	err := at.UnmarshalText(text)
	return at, found && err == nil
}
