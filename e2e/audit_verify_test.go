package e2e

import (
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/app/evidence"
	"kacls/internal/app/tenant"
	"kacls/internal/backend/folder"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestAuditorFindsTampering(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	for range 3 {
		s.Wrap(t, site.Doc, site.DataKey)
	}
	s.Server.Stop(t)
	key, checkpoint := s.Run(t, "audit", "public-key"), s.Run(t, "audit", "checkpoint")
	files := s.AuditFiles(t)
	first, err := os.ReadFile(files[0])
	testkit.Check(t, err)
	second, err := os.ReadFile(files[1])
	testkit.Check(t, err)
	// The service's start, three wraps and its stop.
	l := slices.Collect(strings.Lines(string(second)))
	last, err := audit.HeadOf([]byte(strings.TrimSpace(l[4])))
	testkit.Check(t, err)
	forged := fmt.Sprintf(`{"operation":"unwrap","format":1,"chain":%q,"seq":6,"prev":"%x"`, last.Chain, last.Hash)
	at := func(line, seq int) string {
		return fmt.Sprintf("b.jsonl:%d: chain %s, record %d: ", line, last.Chain, seq)
	}

	// The auditor has no configuration, and keeps files as PowerShell saves them.
	auditor := &site.Site{Dir: t.TempDir()}
	auditor.Write(t, "key.txt", string(testkit.AsSaved(key)["UTF-16 LittleEndian"]))
	auditor.Write(t, "saved.txt", string(testkit.AsSaved("# March\n" + checkpoint + "  // April\n" + checkpoint)["UTF-16 LittleEndian"]))
	auditor.Write(t, "log/a.jsonl", string(first))
	verify := []string{"audit", "verify", "--dir", "log", "--public-key", "key.txt", "--checkpoint", "saved.txt"}
	for _, c := range []struct {
		lines []string
		want  string
	}{
		{[]string{l[0], strings.Replace(l[1], "alice", "carol", 1), l[2], l[3], l[4]}, at(2, 2) + "the signature does not verify"},
		{[]string{l[0], l[3], l[4]}, at(2, 4) + "records 2 to 3 should come before"},
		{[]string{l[0], l[2], l[1], l[3], l[4]}, at(3, 2) + "the record comes after record 3"},
		{[]string{string(second), forged + "}\n"}, at(6, 6) + "no signature covers record 6: forged"},
		{[]string{string(second), forged + l[4][len(l[4])-len(`,"sig":""}`+"\n")-88:]}, at(6, 6) + "the signature does not verify"},
		{[]string{string(second), `{"format":1,"chain":"\u001b[2J","seq":1}` + "\n"}, `chain \x1b[2J, record 1`},
		{[]string{strings.ReplaceAll(string(second), "\n", "\r\n")}, "CRLF; copy it as binary\nkacls: the log does not verify: 1 fault\n"},
		{l[:3], at(3, 5) + "record 5 is missing, and the chain ends at 3"},
		{[]string{l[0], l[1], l[2][:50]}, "record 5 is missing, and the chain ends at 2"},
		{nil, "chain " + string(last.Chain) + ", record 5: the whole chain is missing"},
	} {
		auditor.Write(t, "log/b.jsonl", strings.Join(c.lines, ""))
		auditor.RunFails(t, c.want, verify...)
	}
	out, err := auditor.Command(t, append(verify, "--json")...).Output()
	var report evidence.Report
	if testkit.Check(t, json.Unmarshal(out, &report)); err == nil || len(report.Faults) != 1 || report.Faults[0].Chain != last.Chain {
		t.Errorf("got %v and %s", err, out)
	}

	const whole = "The log verifies: 6 records in 2 chains.\n"
	auditor.Write(t, "log/b.jsonl", string(second)+forged[:30])
	if out := auditor.Run(t, verify...); !strings.Contains(out, "as by a crash") || !strings.HasSuffix(out, whole) {
		t.Errorf("got %s", out)
	}
	if out := s.Run(t, "audit", "verify"); out != whole {
		t.Errorf("got %s", out)
	}
	otherKey := strings.TrimSpace(auditlog.Keys{Current: []ed25519.PublicKey{make([]byte, 32)}}.String())
	auditor.RunFails(t, "signed by another key", "audit", "verify", "--dir", "log", "--public-key", otherKey)
	auditor.RunFails(t, "of another service", append(verify, "--public-key", otherKey)...)
}

// writeHistory adds one chain, with a record and a file for each of the times.
func writeHistory(t *testing.T, d *tenant.Tenant, times ...time.Time) {
	t.Helper()
	var now time.Time
	sink := &folder.AuditWriter{AuditFolder: tenant.AuditFolder(d.Config), Now: func() time.Time { return now }}
	log := audit.NewLog(sink, d.Keys.Ring().AuditSigner, slog.New(slog.DiscardHandler))
	for _, now = range times {
		testkit.Check(t, log.Append(audit.Record{Time: now, Operation: protocol.Unwrap, Outcome: audit.Allowed, User: site.Alice, ResourceName: site.Doc}))
	}
	testkit.Check(t, log.Close())
}

func TestRetentionByCommandAndByService(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	ago := func(days int) time.Time { return time.Now().AddDate(0, 0, -days) }
	writeHistory(t, s.Open(t), ago(50))
	writeHistory(t, s.Open(t), ago(40), ago(20), ago(5), ago(0))
	s.Write(t, "saved.txt", s.Run(t, "audit", "checkpoint"))
	verify := []string{"audit", "verify", "--checkpoint", "saved.txt"}
	files := s.AuditFiles(t)

	s.RunFails(t, "give --older-than", "audit", "prune")
	s.RunFails(t, "a day at least", "audit", "prune", "--older-than", "30m")
	if out := s.Run(t, "audit", "prune", "--older-than", "30d"); out != "Removed "+filepath.Base(files[0])+"\nRemoved "+filepath.Base(files[1])+"\n" {
		t.Errorf("got %s", out)
	}
	s.Run(t, verify...)

	s.Configure(t, "audit: {retention: 10d}\n")
	s.Serve(t)
	s.Wrap(t, site.Doc, site.DataKey)
	testkit.Eventually(t, "the service removes one more file", func() bool { return s.AuditFiles(t)[0] == files[3] })
	s.Run(t, verify...)
	testkit.Check(t, os.Remove(files[3]))
	s.RunFails(t, "should come before this one", verify...)
}
