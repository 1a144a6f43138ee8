// Package state is the one way by which keys, blocks, grants, the Gmail CA and the
// access settings change. Each is a [Document], and a document is written only by
// [Gate.pass]:
//
//	author -> proposed state -> difference -> invariants -> record -> store -> record
//
// The last record holds the difference, and the webhooks announce every such record.
package state

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/state/store"
)

var (
	// ErrAuditUnwritable means that something was not done because it could not be recorded.
	ErrAuditUnwritable = errors.New("the audit log cannot be written")
	// ErrHalfRecorded means that a change stands, and that the log has only its beginning.
	ErrHalfRecorded = errors.New("the change is stored, but its record is not complete")
	// ErrNoChange ends a change that turns out to have nothing to do. It leaves no record.
	ErrNoChange = errors.New("nothing to change")
)

// DryRun is the error with which a gate in that mode stops the first change, once
// that has passed the invariants.
type DryRun struct{ Difference Difference }

func (*DryRun) Error() string { return "this was a dry run, so nothing was changed" }

// Parts are what a gate is made of.
type Parts struct {
	Store store.Documents
	// Mirror returns the second place of the documents, or nil if there is none.
	Mirror func() Mirror
	// Append returns nil only once the record would survive a crash.
	Append func(audit.Record) error
	Logger *slog.Logger
	// DryRun keeps the gate from writing anything.
	DryRun bool
}

// Gate guards the documents of one tenant in one process. It is safe for concurrent use.
type Gate struct {
	Parts
	keys  Keyring
	forks *Document[forks]
	began time.Time

	serving   atomic.Bool
	repairs   atomic.Uint64
	waitsOnce sync.Once

	mu        sync.Mutex
	documents []mirrored
}

// NewGate returns a gate that needs [Gate.UseKeyring] before a document is read.
func NewGate(parts Parts) *Gate {
	g := &Gate{Parts: parts, began: time.Now()}
	g.forks = newForks(g)
	return g
}

// Act is who changes the state, and what they ask for.
type Act struct {
	By Author
	// Record names the operation, which says what the act may change. Without one the
	// act is bookkeeping: it leaves no record, and may change nothing that has a kind.
	Record audit.Record
	// Subjects, if set, are the only ones that the act may loosen or destroy.
	Subjects []string
	// Remarks go after the text of the changes with those subjects.
	Remarks map[string]string
	// Discloses is what the act hands out besides. It goes into the record with the difference.
	Discloses Difference
	// makesAuditKey marks the act that stores the keyring itself. No key could sign a
	// record before it.
	makesAuditKey bool
}

// transaction works out a difference under the store's lock, and stores the new state
// if and only if decide agrees.
type transaction func(decide func(Difference) error) error

// pass is the gate.
func (g *Gate) pass(act *Act, run transaction) (Difference, error) {
	var difference Difference
	// begun is the id of the change's first record, once the change is decided.
	begun := ""

	err := run(func(proposed Difference) (err error) {
		difference = proposed.WithRemarks(act.Remarks)
		if err := checkInvariants(act, difference); err != nil {
			return err
		}
		difference = slices.Concat(act.Discloses, difference)
		if g.DryRun {
			return &DryRun{difference}
		}
		// Before the store, so that a crash cannot leave a change without a record.
		begun, err = g.recordBeginning(act, difference)
		return err
	})

	switch {
	case err == nil:
		return difference, g.recordSuccess(act, begun, difference)
	case begun != "":
		return nil, errors.Join(err, g.recordFailure(act, begun, difference, err))
	case g.DryRun, errors.Is(err, ErrNoChange), errors.Is(err, ErrAuditUnwritable):
		return nil, err
	default:
		return nil, errors.Join(err, g.recordRefusal(act, err))
	}
}

func (act *Act) isBookkeeping() bool { return act.Record.Operation == "" }

func (g *Gate) recordBeginning(act *Act, difference Difference) (id string, _ error) {
	if act.isBookkeeping() || act.makesAuditKey {
		return "", nil
	}
	id = service.NewRequestID()
	err := g.RecordBy(act.By, audit.Record{
		RequestID: id,
		Operation: protocol.ChangeBegun,
		Outcome:   audit.Pending,
		Begins:    act.Record.Operation,
		Detail:    act.Record.Detail,
		Changes:   difference.forRecord(),
	})
	if err != nil {
		return "", err
	}
	return id, nil
}

func (g *Gate) recordSuccess(act *Act, begun string, difference Difference) error {
	if act.isBookkeeping() {
		return nil
	}
	record := act.Record
	record.Ends = begun
	record.Changes = difference.forRecord()
	if record.Detail == "" {
		record.Detail = shortDetail(difference.String())
	}
	if err := g.RecordBy(act.By, record); err != nil {
		return fmt.Errorf("%w: %w", ErrHalfRecorded, err)
	}
	return nil
}

func (g *Gate) recordFailure(act *Act, begun string, difference Difference, cause error) error {
	record := act.Record
	record.Outcome = audit.Failed
	record.Ends = begun
	record.Changes = difference.forRecord()
	record.Detail = shortDetail(cause.Error())
	return g.RecordBy(act.By, record)
}

func (g *Gate) recordRefusal(act *Act, cause error) error {
	if act.isBookkeeping() || act.makesAuditKey {
		return nil
	}
	record := act.Record
	record.Outcome = audit.Refused
	record.Detail = shortDetail(cause.Error())
	return g.RecordBy(act.By, record)
}

// shortDetail keeps the mistakes of a wrong file from making a line too long for any
// reader of the log.
func shortDetail(text string) string { return fmt.Sprintf("%.2000s", text) }

// Refuse records that an act was turned down before it reached a document, and
// returns the cause.
func (g *Gate) Refuse(act Act, cause error) error {
	_, err := g.pass(&act, func(func(Difference) error) error { return cause })
	return err
}

// Record writes an act of this process to the audit log.
func (g *Gate) Record(r audit.Record) error {
	return g.RecordBy(Author{Email: r.Actor, ClientIP: r.ClientIP}, r)
}

// RecordBy fills in the time and the author, and if they are unset the id and the outcome.
func (g *Gate) RecordBy(by Author, r audit.Record) error {
	if g.DryRun {
		return &DryRun{}
	}
	r.Time = time.Now()
	if r.RequestID == "" {
		r.RequestID = service.NewRequestID()
	}
	if r.Outcome == "" {
		r.Outcome = audit.Allowed
	}
	g.sign(&r, by)
	if err := g.Append(r); err != nil {
		return fmt.Errorf("%w: %w", ErrAuditUnwritable, err)
	}
	return nil
}
