package search

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"kacls/internal/base/terminal"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// Format is a way to print records.
type Format string

// The formats.
const (
	Table Format = "table"
	// JSON is one array, with a record on each line.
	JSON Format = "json"
	// JSONLines is the lines as they are stored.
	JSONLines Format = "jsonl"
	CSV       Format = "csv"
)

// Printer prints records one by one, in constant memory.
type Printer interface {
	Print(e *auditlog.Entry, line []byte) error
	// Close ends the output.
	Close() error
}

// NewPrinter returns a printer to out.
func NewPrinter(out io.Writer, format Format) (Printer, error) {
	switch format {
	case Table:
		buffer := bufio.NewWriter(out)
		return tablePrinter{terminal.NewTable(buffer, "TIME", "REQUEST", "OPERATION", "OUTCOME", "REFUSAL", "WHO", "WHAT", "REASON"), buffer}, nil
	case JSON:
		return &jsonPrinter{out: bufio.NewWriter(out), next: "[\n", between: ",\n", end: "\n]\n", empty: "[]\n"}, nil
	case JSONLines:
		return &jsonPrinter{out: bufio.NewWriter(out), between: "\n", end: "\n"}, nil
	case CSV:
		p := csvPrinter{csv.NewWriter(out)}
		return p, p.out.Write(strings.Fields("time request_id operation outcome refusal user resource_name reason perimeter_id app " +
			"identity_provider delegated_to client_ip rule key_version peer grant actor detail"))
	}
	return nil, fmt.Errorf("%q is not a format; write table, json, jsonl or csv", format)
}

// outcomeOf adds no column, and keeps an unsigned record out of a count of those allowed.
func outcomeOf(e *auditlog.Entry) string {
	if e.Unsigned {
		return string(e.Outcome) + " (unsigned)"
	}
	return string(e.Outcome)
}

type tablePrinter struct {
	table  *terminal.Table
	buffer *bufio.Writer
}

func (p tablePrinter) Print(e *auditlog.Entry, _ []byte) error {
	return p.table.Row(terminal.Time(e.Time), e.RequestID, string(e.Operation), outcomeOf(e), string(e.Refusal), who(&e.Record), what(&e.Record), Why(&e.Record))
}

// who returns the one who acted. In an act such as a block, User is the one acted on.
func who(r *audit.Record) string {
	if r.DelegatedTo != "" && r.Operation != protocol.Delegate {
		return r.DelegatedTo + " for " + string(r.User)
	}
	if r.SudoUser != "" {
		return fmt.Sprintf("%s as %s", r.SudoUser, r.Operator)
	}
	return cmp.Or(string(r.Actor), r.Operator, string(r.User), r.Peer)
}

// Why returns the reason given. An act that has none, such as a limit met, has
// the service's own words in its place.
func Why(r *audit.Record) string {
	switch {
	case r.Reason != "", r.Operation.IsMethod():
		return r.Reason
	case r.Limit != "":
		return r.Limit + ": " + r.Detail
	}
	return r.Detail
}

// what returns that which was acted on.
func what(r *audit.Record) string {
	switch {
	case r.ResourceName != "":
		return r.ResourceName
	case len(r.Owners) > 0:
		return "private key of " + string(r.Owners[0])
	case r.Grant != "":
		return "grant " + r.Grant
	case r.User != "" && r.User != r.Actor && (r.Actor != "" || r.Operator != ""):
		return string(r.User)
	case r.KeyVersion != 0:
		return fmt.Sprint("key version ", r.KeyVersion)
	}
	return ""
}

func (p tablePrinter) Close() error { return cmp.Or(p.table.Flush(), p.buffer.Flush()) }

type jsonPrinter struct {
	out                       *bufio.Writer
	next, between, end, empty string
}

func (p *jsonPrinter) Print(e *auditlog.Entry, line []byte) error {
	if e.Unsigned {
		// Last, so that it overrides a member of that name in a forged line.
		line = slices.Concat(bytes.TrimSuffix(bytes.TrimSpace(line), []byte("}")), []byte(`,"unsigned":true}`))
	}
	// Escaped again, since the stored line may not be the one that we wrote.
	_, err := fmt.Fprintf(p.out, "%s%s", p.next, audit.EscapeInvisible(bytes.ReplaceAll(line, []byte("\r"), nil)))
	p.next, p.empty = p.between, p.end
	return err
}

func (p *jsonPrinter) Close() error {
	fmt.Fprint(p.out, p.empty)
	return p.out.Flush()
}

type csvPrinter struct{ out *csv.Writer }

func (p csvPrinter) Print(e *auditlog.Entry, _ []byte) error {
	cells := []string{
		e.Time.UTC().Format(time.RFC3339Nano), e.RequestID, string(e.Operation), outcomeOf(e), string(e.Refusal), string(e.User), e.ResourceName, e.Reason,
		e.PerimeterID, e.App, e.IdentityProvider, e.DelegatedTo, unlessZero(e.ClientIP), e.Rule, unlessZero(e.KeyVersion), e.Peer, e.Grant, cmp.Or(string(e.Actor), e.Operator), e.Detail,
	}
	for i, cell := range cells {
		cells[i] = terminal.Cell(cell)
	}
	return p.out.Write(cells)
}

func (p csvPrinter) Close() error {
	p.out.Flush()
	return p.out.Error()
}
