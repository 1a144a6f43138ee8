package e2e

import (
	"slices"
	"strings"
	"testing"

	"kacls/internal/app/evidence"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestFormat2StaysReadable(t *testing.T) {
	t.Parallel()
	s, ctx := site.New(t), t.Context()
	want := s.Thaw(t, "format2")
	s.Configure(t, "audit: {stdout: true}\n")
	d := s.Open(t)

	keys, err := auditlog.ParsePublicKeys(s.ContentOf(t, "audit.pub"))
	testkit.Check(t, err)
	report, err := evidence.Verify(ctx, d.Store, keys, d.Heads.Known())
	if err != nil || len(report.Faults) > 0 || report.Records != want.Audit.Records || !slices.Equal(report.Heads, want.Audit.Heads) || len(d.Heads.Known()) == 0 {
		t.Errorf("the frozen log gives %+v, %v", report, err)
	}
	if ring := d.Keys.Ring(); ring.Staged().ID != ring.Primary().ID+1 || ring.AuditPublicKeys().String() != keys.String() {
		t.Errorf("the keyring is %+v", ring)
	}
	if all, err := d.Blocks.All(ctx); err != nil || len(all) != 1 || all[0].User != "mallory@example.com" {
		t.Errorf("the blocks are %+v, %v", all, err)
	}
	if all, err := d.Grants.All(ctx); err != nil || len(all) != 1 || all[0].Used != 2 || all[0].Approver != site.Approver {
		t.Errorf("the grants are %+v, %v", all, err)
	}
	last := want.DataKeys[len(want.DataKeys)-1]
	s.WantRecovered(t, "backup.age", site.IssuedBlob{Resource: last.ResourceName, Key: last.Key, Blob: last.Blob})

	want.WantServed(t, s)
	// A document that did not read would have been healed, and the cursor begun again.
	s.Server.Stop(t)
	if out := s.Server.Output(); strings.Contains(out, "was repaired") || strings.Contains(out, `"operation":"keys.rotate_audit"`) {
		t.Errorf("the service says %s", out)
	}
}
