package evidence

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/base/address"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

const (
	extractFormat = 1
	extractLabel  = "kacls audit extract 1\x00"
)

// Selection says whose records an extract holds, and of which period.
type Selection struct {
	Users     []address.Email `json:"users,omitempty"`
	Resources []string        `json:"resources,omitempty"`
	Since     time.Time       `json:"since,omitzero"`
	Until     time.Time       `json:"until"`
}

// Query returns the search for these records.
func (s Selection) Query() auditlog.Query {
	return auditlog.Query{Users: s.Users, Resources: s.Resources, Since: s.Since, Until: s.Until}
}

// Statement is the last line of an extract. It says that the lines before it are all
// that a log which verified holds for its selection. It tells of no other user.
type Statement struct {
	// Extract is the number of the format.
	Extract int       `json:"extract"`
	Service string    `json:"service"`
	Time    time.Time `json:"time"`
	Selection
	Records uint64 `json:"records"`
	// Hash covers those lines, each with its line feed.
	Hash audit.Hash `json:"sha256"`
	Log  Coverage   `json:"log"`
}

// Partial reports whether retention may have removed records of the period.
func (s *Statement) Partial() bool { return s.Since.Before(s.Log.PrunedBefore) }

// Sign returns the statement's line.
func (s *Statement) Sign(seed secret.Bytes) ([]byte, error) {
	s.Extract = extractFormat
	line, err := json.Marshal(s, jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return nil, err
	}
	return audit.SignLine(ed25519.NewKeyFromSeed(seed.Reveal()), extractLabel, audit.EscapeInvisible(line)), nil
}

// CheckExtract returns the statement of an extract that is whole, and that a current
// key has signed.
func CheckExtract(lines *bufio.Scanner, keys auditlog.Keys) (Statement, error) {
	last, records, err := splitExtract(lines)
	if err != nil {
		return Statement{}, err
	}
	var s Statement
	err = json.Unmarshal(last, &s)
	if s.Extract > extractFormat {
		return Statement{}, fmt.Errorf("it has format %d and this release reads %d; run a newer release",
			s.Extract, extractFormat)
	}
	if err != nil || s.Extract != extractFormat || !audit.Signed(last) {
		return Statement{}, errors.New("its last line is not a signed statement: " +
			"it was cut short, added to or reformatted, or is not the output of `kacls audit extract`")
	}
	if err := checkStatementSignature(last, keys); err != nil {
		return Statement{}, err
	}
	if records != s.Hash {
		return Statement{}, errors.New("the records are not those that the statement names: " +
			"one was edited, added, removed or moved")
	}
	return s, nil
}

// splitExtract returns the last line, and the hash of those before it.
func splitExtract(lines *bufio.Scanner) (last []byte, records audit.Hash, _ error) {
	hash := sha256.New()
	for lines.Scan() {
		line := bytes.Trim(lines.Bytes(), " \t\ufeff")
		if len(line) == 0 {
			continue
		}
		if last != nil {
			hash.Write(append(last, '\n'))
		}
		last = append(last[:0], line...)
	}
	return last, audit.Hash(hash.Sum(nil)), lines.Err()
}

func checkStatementSignature(line []byte, keys auditlog.Keys) error {
	signature := audit.SignatureFor(extractLabel, line)
	if signature.ValidUnder(keys.Retired) {
		// Its thief could put any date in a statement.
		return errors.New("a key that has since been retired signed it, so it proves nothing; ask for a new extract")
	}
	if !signature.ValidUnder(keys.Current) {
		return errors.New("the statement was altered, or is signed by another key: " +
			"of another service, or newer than the public keys given")
	}
	return nil
}
