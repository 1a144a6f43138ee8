package e2e

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"

	"kacls/internal/admin/doctor"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestWhoMayDoWhatIsRecordedAndCompared(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	const approval = ", approval: required"
	replicas := site.NewReplicas(t, s, 2, "admins: {identity_provider: corp, emails: ["+site.Admin+", "+site.Approver+"]"+approval+"}\nmigration: {export_to: [https://next.example.com/v1]}\n")
	s.Run(t, "keys", "init")
	site.ServeTogether(t, replicas)
	wantDoctor := func(status doctor.Status, says string) {
		t.Helper()
		testkit.Eventually(t, "the doctor says "+says, func() bool {
			return slices.ContainsFunc(replicas[0].Examine(t, nil), func(f doctor.Finding) bool {
				return f.Check == doctor.Replicas && f.Status == status && strings.Contains(f.Message, says)
			})
		})
	}
	// Their files differ, in their listeners alone.
	wantDoctor(doctor.OK, ": 2")

	before := s.ContentOf(t, "replica1.yaml")
	after := strings.Replace(before, approval, "", 1)
	s.Write(t, "replica1.yaml", after)
	replicas[1].HangUp(t)
	wantDoctor(doctor.Warning, "differ in `admins`")
	replicas[1].Server.Stop(t)
	wantDoctor(doctor.OK, ": 1")

	records := s.Records(t)
	for op, file := range map[protocol.Operation]string{protocol.ServiceStart: before, protocol.ServiceReload: after} {
		i := slices.IndexFunc(records, func(e auditlog.Entry) bool {
			return e.Operation == op && strings.Contains(e.Detail, fmt.Sprintf("%x", sha256.Sum256([]byte(file))))
		})
		if i < 0 {
			t.Fatalf("no record of %s has the file's hash", op)
		}
		access := records[i].Access
		site.WantSaid(t, string(access["admins"]), site.Approver)
		site.WantSaid(t, string(access["migration"]), `"export_to":["https://next.example.com/v1"]`)
		site.WantSaid(t, string(access["identity_providers"]), `"audiences":[`)
		if strings.Contains(string(access["admins"]), `"approval":"required"`) != (op == protocol.ServiceStart) {
			t.Errorf("%s has the admins %s", op, access["admins"])
		}
	}
}
