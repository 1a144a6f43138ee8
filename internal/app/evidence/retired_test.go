package evidence_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kacls/internal/app/evidence"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// retire does to the log what `kacls keys rotate-audit` does, and returns the new keys.
func (h *history) retire() auditlog.Keys {
	both := auditlog.Keys{Current: []ed25519.PublicKey{publicOf(ourSeed), publicOf(otherSeed)}}
	report, err := evidence.Verify(h.Context(), h, both, nil)
	check(h, err)
	pruned, err := evidence.Restate(h.Context(), h, both)
	check(h, err)
	h.service = h.writer(otherSeed)
	check(h, write(h.service, audit.Record{Operation: protocol.KeysRotateAudit, Vouches: report.Heads, Pruned: pruned}))
	return auditlog.Keys{Retired: both.Current[:1], Current: both.Current[1:]}
}

func (h *history) faults(keys auditlog.Keys) string {
	report, err := evidence.Verify(h.Context(), h, keys, h.saved)
	check(h, err)
	return fmt.Sprint(report.Faults)
}

func TestRetiredKeySignsNothingNew(t *testing.T) {
	for name, forge := range map[string]func(h *history, old *audit.Log){
		"a longer chain": func(h *history, old *audit.Log) { check(h, write(old, audit.Record{})) },
		"a back-dated chain": func(h *history, _ *audit.Log) {
			check(h, h.writer(ourSeed).Append(audit.Record{Time: time.Now().Add(-2 * day)}))
		},
		"a chain that vouches for another": func(h *history, old *audit.Log) {
			check(h, write(old, audit.Record{}))
			check(h, write(h.writer(ourSeed), audit.Record{Operation: protocol.KeysRotateAudit, Vouches: old.Last()}))
		},
	} {
		withHistory(t, name, func(h *history) {
			h.pass(4)
			h.prune(2 * day)
			old := h.service
			check(h, write(old, audit.Record{}))
			keys := h.retire()
			if faults := h.faults(keys); faults != "[]" {
				h.Fatalf("the old log has the faults %s", faults)
			}
			forge(h, old)
			if faults := h.faults(keys); !strings.Contains(faults, "a retired key has signed") {
				h.Errorf("the faults are %s", faults)
			}
			// A second retirement must not vouch for it.
			report, err := evidence.Verify(h.Context(), h, keys, nil)
			check(h, err)
			check(h, write(h.service, audit.Record{Operation: protocol.KeysRotateAudit, Vouches: report.Heads}))
			if h.faults(keys) == "[]" {
				h.Error("the forgery verifies after all")
			}
		})
	}
}

func TestRetentionRemovesWhatARetiredKeySigned(t *testing.T) {
	withHistory(t, "and nothing that it signs later", func(h *history) {
		h.pass(3)
		keys := h.retire()
		prune := func() []string {
			names, err := evidence.Prune(h.Context(), h, keys, time.Now().Add(-day), func(pruned *audit.Pruned, _ []string) error {
				return write(h.service, audit.Record{Operation: protocol.AuditPrune, Pruned: pruned})
			})
			check(h, err)
			return names
		}
		if names, faults := prune(), h.faults(keys); len(names) == 0 || faults != "[]" {
			h.Fatalf("removed %v, and the faults are %s", names, faults)
		}
		check(h, write(h.writer(ourSeed), audit.Record{Operation: protocol.Wrap}))
		time.Sleep(3 * day)
		if prune(); len(h.files(protocol.Wrap)) != 1 {
			h.Error("retention removed a forgery, and with it the fault")
		}
	})
}

func TestPublicKeysSayWhichAreRetired(t *testing.T) {
	keys := auditlog.Keys{Retired: ourKeys.Current, Current: []ed25519.PublicKey{publicOf(otherSeed)}}
	// An auditor may add the new lines to the file that has the old one.
	got, err := auditlog.ParsePublicKeys(ourKeys.String() + keys.String())
	if err != nil || got.String() != keys.String() {
		t.Errorf("got %v, %v", got, err)
	}
}

// unsigned returns lines that go on from a head, with no final line feed.
func unsigned(from audit.Head, n int, at time.Time) string {
	var lines []string
	for range n {
		from.Seq++
		line := fmt.Sprintf(`{"time":%q,"operation":"unwrap","format":1,"chain":%q,"seq":%d,"prev":"%x"}`, at.Format(time.RFC3339), from.Chain, from.Seq, from.Hash)
		lines, from.Hash = append(lines, line), sha256.Sum256([]byte(line))
	}
	return strings.Join(lines, "\n")
}

func TestMoreThanACrashCouldLeaveIsAFault(t *testing.T) {
	for name, c := range map[string]struct {
		ownChain bool
		records  int
		age      time.Duration
		fault    bool
	}{
		"a cut batch": {false, 30, 0, false}, "too many": {false, 1000, 0, true}, "back-dated": {false, 2, 2 * day, true},
		"a chain of its own": {true, 2, 0, true}, "a back-dated chain": {true, 1000, 30 * day, true},
	} {
		withHistory(t, name, func(h *history) {
			check(h, write(h.service, audit.Record{Operation: protocol.Wrap}))
			path, from := h.files(protocol.Wrap)[0], h.service.Last()[0]
			before := h.read(path)
			if c.ownChain {
				path, from, before = filepath.Join(h.Dir, "0.jsonl"), audit.Head{Chain: "0123456789abcdef"}, ""
			}
			h.put(path, before+unsigned(from, c.records, time.Now().Add(-c.age)))
			if report := h.verify(nil); (len(report.Faults) > 0) != c.fault || report.Records != 1 {
				h.Errorf("%d records, and the faults %v", report.Records, report.Faults)
			}
		})
	}
}

func TestWriterNamesItsLastRecordAfterTheLogGoesBack(t *testing.T) {
	withHistory(t, "an older copy of the live file", func(h *history) {
		check(h, write(h.service, audit.Record{Operation: protocol.Wrap}))
		path := h.files(protocol.Wrap)[0]
		older := h.read(path)
		for range 20 {
			check(h, write(h.service, audit.Record{Operation: protocol.Unwrap}))
		}
		h.remove(path)
		h.put(path, older)
		if write(h.service, audit.Record{}) == nil {
			h.Fatal("a record went to a file that is gone")
		}
		check(h, write(h.service, audit.Record{}))
		h.wantFault("record 21 is missing")
	})
}

func TestRetiredKeyGetsNoRecentRecordPruned(t *testing.T) {
	withHistory(t, "by a back-dated line in its place", func(h *history) {
		check(h, write(h.service, audit.Record{Operation: protocol.Wrap}))
		path, head := h.files(protocol.Wrap)[0], h.service.Last()[0]
		keys := h.retire()
		line := strings.Replace(unsigned(head, 1, time.Now().Add(-9*day)), "unwrap", "digest", 1)
		digest := sha256.Sum256([]byte(line))
		signature := ed25519.Sign(ed25519.NewKeyFromSeed(ourSeed.Reveal()), append([]byte("kacls audit record 1\x00"), digest[:]...))
		h.remove(path)
		h.put(filepath.Join(h.Dir, "19990101T000000.000Z-"+string(head.Chain)+"-000000000002.jsonl"), line[:len(line)-1]+`,"sig":"`+base64.StdEncoding.EncodeToString(signature)+"\"}\n")
		names, err := evidence.Prune(h.Context(), h, keys, time.Now().Add(-day), func(*audit.Pruned, []string) error { return nil })
		if err != nil || len(names) > 0 {
			h.Errorf("removed %v, %v", names, err)
		}
	})
}
