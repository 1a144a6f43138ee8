package site

import (
	"slices"
	"strings"
	"testing"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
)

// RecordsOf returns the records of some operations, by time.
func (s *Site) RecordsOf(t testing.TB, operations ...protocol.Operation) []auditlog.Entry {
	t.Helper()
	isOther := func(e auditlog.Entry) bool { return !slices.Contains(operations, e.Operation) }
	records := slices.DeleteFunc(s.Records(t), isOther)
	slices.SortStableFunc(records, func(a, b auditlog.Entry) int { return a.Time.Compare(b.Time) })
	return records
}

// OnlyRecordOf checks that an operation has one record, which says allowed, and returns it.
func (s *Site) OnlyRecordOf(t testing.TB, operation protocol.Operation) auditlog.Entry {
	t.Helper()
	records := s.RecordsOf(t, operation)
	if len(records) != 1 || records[0].Outcome != audit.Allowed {
		t.Fatalf("the records of %s are %+v, want one that says allowed", operation, records)
	}
	return records[0]
}

// WantNoRecordOf checks that the log has no record of any of the operations.
func (s *Site) WantNoRecordOf(t testing.TB, operations ...protocol.Operation) {
	t.Helper()
	for _, e := range s.RecordsOf(t, operations...) {
		t.Errorf("the log has a record of %s: %s %+v", e.Operation, e.Detail, e.Changes)
	}
}

// WantChanges checks for exactly these changes, in any order. Each is written as
// "key.enabled version 1", with " (widens)" after it if it does.
func WantChanges(t testing.TB, changes []audit.Change, want ...string) {
	t.Helper()
	var got []string
	for _, change := range changes {
		text := string(change.Kind) + " " + change.Subject
		if change.Widens {
			text += " (widens)"
		}
		got = append(got, text)
	}
	slices.Sort(got)
	want = slices.Sorted(slices.Values(want))
	if !slices.Equal(got, want) {
		t.Errorf("the changes are\n\t%s\nwant\n\t%s", strings.Join(got, "\n\t"), strings.Join(want, "\n\t"))
	}
}

// Reload writes the configuration, with extra as [Start] takes it, and checks that the service takes it.
func (s *Site) Reload(t *testing.T, extra string) {
	t.Helper()
	s.Configure(t, extra)
	said := s.HangUp(t)
	if !strings.Contains(said, "msg=reloaded") {
		t.Fatalf("the reload failed: %s", said)
	}
}

// WantSuccess waits for the program to end by itself, and checks that the exit is clean.
func (p *Process) WantSuccess(t testing.TB) {
	t.Helper()
	testkit.Eventually(t, "the end of "+strings.Join(p.Cmd.Args[1:], " "), func() bool {
		select {
		case <-p.Exited:
			return true
		default:
			return false
		}
	})
	testkit.Check(t, p.Err)
}
