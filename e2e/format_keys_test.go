package e2e

import (
	"crypto/ed25519"
	"slices"
	"testing"

	"kacls/internal/app/evidence"
	"kacls/internal/app/tenant"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestFormat1StaysReadable(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	want := s.Thaw(t, "format1")
	s.Configure(t, "")

	log := tenant.AuditFolder(s.Open(t).Config)
	report, err := evidence.Verify(t.Context(), log, auditlog.Keys{Current: []ed25519.PublicKey{want.Audit.PublicKey}}, want.Audit.Heads)
	testkit.Check(t, err)
	if len(report.Faults)+len(report.Notes) > 0 || report.Records != want.Audit.Records || !slices.Equal(report.Heads, want.Audit.Heads) {
		t.Errorf("the frozen log gives %+v, want %+v", report, want.Audit)
	}
	want.WantServed(t, s)
}
