package forward

import (
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
)

func TestEachOperationIsToldOrLeftOutOnPurpose(t *testing.T) {
	untold := []protocol.Operation{
		// Users' everyday work, and a migration that an admin has configured.
		protocol.Wrap, protocol.Unwrap, protocol.Delegate, protocol.Digest, protocol.Rewrap, protocol.PrivateKeySign, protocol.PrivateKeyDecrypt,
		// Enrolment in Gmail, which has a record for each user.
		protocol.GmailWrap, protocol.GmailRewrap, protocol.GmailUpload, protocol.GmailIssue, protocol.GmailRequest,
		// This comes before any service can tell of it.
		protocol.KeysInit,
		// These change no key and no block, and release none.
		protocol.ConsoleSignIn, protocol.ConsoleExport, protocol.ServiceStart, protocol.ServiceReload, protocol.ServiceStop,
		protocol.AuditPrune, protocol.AuditExtract, protocol.AuditProbe, protocol.AuditResumed, protocol.AuditSuppressed,
	}
	for _, op := range protocol.Operations() {
		if told := topics[op] != ""; told == slices.Contains(untold, op) {
			t.Errorf("%s must be either in topics or in this test's list", op)
		}
	}
}

func TestChangeWithoutAnEndIsTold(t *testing.T) {
	began := time.Now()
	lifted := []audit.Change{{Text: "the user kim unblocked", Widens: true}}
	var d digest
	for _, id := range []string{"finished", "cut-off"} {
		d.add(&audit.Record{Time: began, RequestID: id, Operation: protocol.ChangeBegun, Outcome: audit.Pending, Begins: protocol.BlockRemove, Changes: lifted})
	}
	d.add(&audit.Record{Time: began, Operation: protocol.BlockRemove, Outcome: audit.Allowed, Ends: "finished", SudoUser: "ann", Changes: lifted})
	if d.addUnfinished(began.Add(endsWithin)) || !d.addUnfinished(began.Add(endsWithin+time.Second)) {
		t.Error("a change is reported while it may still end, or not once it cannot")
	}
	text := d.text("test")
	for want, times := range map[string]int{"its end is not recorded": 1, "record cut-off": 1, "through sudo by ann": 1, "\n  - the user kim unblocked": 2} {
		if strings.Count(text, want) != times {
			t.Errorf("%q should be %d times in\n%s", want, times, text)
		}
	}
}
