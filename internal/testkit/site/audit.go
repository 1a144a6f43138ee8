package site

import (
	"path/filepath"
	"testing"

	"kacls/internal/app/evidence"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
)

// Records returns the whole audit log, but for lines that a crash cut short.
func (s *Site) Records(t testing.TB) []auditlog.Entry {
	t.Helper()
	var entries []auditlog.Entry
	testkit.Check(t, s.Open(t).Store.Scan(t.Context(), func(line auditlog.Line) error {
		entry, err := auditlog.ParseEntry(line.Text)
		if err == nil {
			entries = append(entries, entry)
		} else if !line.Torn {
			return err
		}
		return nil
	}))
	return entries
}

// Record returns the audit record of a reply.
func (s *Site) Record(t testing.TB, reply sandbox.Reply) auditlog.Entry {
	t.Helper()
	for _, entry := range s.Records(t) {
		if entry.RequestID == reply.RequestID() {
			return entry
		}
	}
	t.Fatalf("the audit log has no record of request %q", reply.RequestID())
	return auditlog.Entry{}
}

// WantLogVerifies checks that the audit log has records and no faults.
func (s *Site) WantLogVerifies(t testing.TB) {
	t.Helper()
	d := s.Open(t)
	report, err := evidence.Verify(t.Context(), d.Store, d.Keys.Ring().AuditPublicKeys(), nil)
	testkit.Check(t, err)
	if len(report.Faults) > 0 || report.Records == 0 {
		t.Fatalf("the audit log has %d records and the faults %+v", report.Records, report.Faults)
	}
}

// AuditFiles returns the paths of the audit log's files.
func (s *Site) AuditFiles(t *testing.T) []string {
	t.Helper()
	paths, err := filepath.Glob(s.Path("data/audit/*.jsonl"))
	testkit.Check(t, err)
	return paths
}

// RecordsByRequest reads the log once for a whole table.
func RecordsByRequest(t *testing.T, s *Site) map[string]auditlog.Entry {
	t.Helper()
	records := map[string]auditlog.Entry{}
	for _, entry := range s.Records(t) {
		if _, twice := records[entry.RequestID]; twice && entry.RequestID != "" {
			t.Errorf("the request %s has two records", entry.RequestID)
		}
		records[entry.RequestID] = entry
	}
	return records
}
