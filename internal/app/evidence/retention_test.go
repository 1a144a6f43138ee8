package evidence_test

import (
	"context"
	"errors"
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

// failing stops after it has removed some segments.
type failing struct {
	auditlog.Archive
	left int
}

var errCrash = errors.New("crash")

func (f *failing) Remove(ctx context.Context, segment auditlog.Segment) error {
	if f.left--; f.left < 0 {
		return errCrash
	}
	return f.Archive.Remove(ctx, segment)
}

func TestRetentionKeepsTheLogWhole(t *testing.T) {
	withHistory(t, "daily, until the first statements are gone too", func(h *history) {
		h.pass(3)
		for range 6 {
			h.pass(1)
			if len(h.prune(2*day)) == 0 || len(h.prune(2*day)) > 0 {
				h.Fatal("the first run must remove files, and the second none")
			}
			h.wantWhole()
		}
		recent := 0
		check(h, h.Search(h.Context(), auditlog.Query{}, func(e *auditlog.Entry, _ []byte) error {
			if age := time.Since(e.Time); age > 3*day+time.Hour || e.Pruned != nil && len(e.Pruned.Cuts) != 1 {
				h.Errorf("a record of age %v is left: %+v", age, e.Pruned)
			} else if age < 2*day+time.Hour && e.Operation == protocol.Unwrap {
				recent++
			}
			return nil
		}))
		if recent != 6 {
			h.Errorf("%d of the last two days' 6 requests are left", recent)
		}
	})
	withHistory(t, "a service that idles for longer than records are kept", func(h *history) {
		h.pass(2)
		time.Sleep(5 * day)
		h.prune(day)
		if left := h.files(protocol.Unwrap); len(left) > 0 {
			h.Errorf("%v are left", left)
		}
		h.pass(1)
		h.wantWhole()
	})
	withHistory(t, "removals that are cut short", func(h *history) {
		h.pass(2)
		h.service = h.writer(ourSeed)
		h.pass(4)
		crashes := 0
		for ; ; crashes++ {
			_, err := h.tryPrune(&failing{h, 1}, time.Now().Add(-2*day))
			if h.wantWhole(); !errors.Is(err, errCrash) {
				check(h, err)
				break
			}
		}
		if crashes < 5 {
			h.Errorf("only %d removals were cut short", crashes)
		}
	})
	withHistory(t, "a slow request at the end of a chain", func(h *history) {
		check(h, write(h.service, audit.Record{}))
		h.pass(1)
		check(h, h.service.Append(audit.Record{Time: time.Now().Add(-day/3 - time.Minute)}))
		h.remove(h.files(protocol.BlockAdd)...)
		h.saved = h.saved[:1]
		time.Sleep(3 * day)
		h.prune(day)
		h.wantWhole()
	})
	withHistory(t, "a statement that cannot be written", func(h *history) {
		h.pass(3)
		_, err := evidence.Prune(h.Context(), h, ourKeys, time.Now().Add(-day), func(*audit.Pruned, []string) error { return errCrash })
		if left := h.files(protocol.Unwrap); !errors.Is(err, errCrash) || len(left) != 3 {
			h.Errorf("got %v, and %v are left", err, left)
		}
	})
}

func TestRetentionHidesNoRemoval(t *testing.T) {
	const gap, wholeChain = "should come before", "whole chain is missing"
	pruned := func(name string, test func(*history)) {
		withHistory(t, name, func(h *history) {
			h.pass(5)
			h.prune(3 * day)
			h.wantWhole()
			test(h)
		})
	}
	excuse := func() audit.Record {
		return audit.Record{Operation: protocol.AuditPrune, Pruned: &audit.Pruned{Before: time.Now().Add(day)}}
	}
	pruned("one more file", func(h *history) {
		h.remove(h.files(protocol.Unwrap)[0])
		h.wantFault(gap)
		h.pass(1)
		h.prune(4 * day)
		h.wantFault(gap)
	})
	pruned("a command's chain", func(h *history) {
		h.remove(h.files(protocol.BlockAdd)[2])
		h.wantFault(wholeChain)
	})
	pruned("the statement", func(h *history) {
		h.remove(h.files(protocol.AuditPrune)...)
		h.wantFault(gap)
	})
	pruned("a statement under another key", func(h *history) {
		h.remove(h.files(protocol.Unwrap)[0])
		check(h, write(h.writer(otherSeed), excuse()))
		h.wantFault(gap)
		if _, err := evidence.Checkpoint(h.Context(), h, ourKeys, ourSeed, time.Now()); err == nil {
			h.Error("a checkpoint vouches for the forged chain")
		}
		// Nor does the next true statement repeat it.
		if len(h.prune(3*day-2*time.Hour)) == 0 {
			h.Error("there is no new statement")
		}
		h.wantFault(gap)
	})
	pruned("an unsigned statement that looks like a crash", func(h *history) {
		h.remove(h.files(protocol.Unwrap)[0])
		h.put(filepath.Join(h.Dir, "z.jsonl"), `{"operation":"audit.prune","pruned":{"before":"2100-01-01T00:00:00Z"},"format":1,"chain":"z","seq":1}`)
		h.wantFault(gap)
	})
	pruned("an edited statement", func(h *history) {
		h.remove(h.files(protocol.Unwrap)[0])
		path := h.files(protocol.AuditPrune)[0]
		h.put(path, strings.Replace(h.read(path), `"before":"2000`, `"before":"2100`, 1))
		h.wantFault(gap)
	})
	pruned("a forged head with an old date", func(h *history) {
		path := h.files(protocol.BlockAdd)[2]
		head, err := audit.HeadOf([]byte(strings.TrimSpace(h.read(path))))
		check(h, err)
		h.remove(path)
		h.put(filepath.Join(h.Dir, "z.jsonl"), fmt.Sprintf(`{"format":1,"chain":"z","seq":1,"follows":[{"chain":%q,"seq":1,"time":"1999-01-01T00:00:00Z"}]}`, head.Chain))
		h.wantFault(wholeChain)
	})
	pruned("edited dates", func(h *history) {
		path := h.files(protocol.BlockAdd)[2]
		older := filepath.Join(h.Dir, strings.Replace(filepath.Base(path), "2000", "1990", 1))
		h.put(older, strings.ReplaceAll(h.read(path), `"2000-`, `"1990-`))
		h.remove(path)
		if names := h.prune(3 * day); len(names) > 0 {
			h.Errorf("retention removed %v", names)
		}
		h.wantFault("signature does not verify")
		h.remove(older)
		h.wantFault(wholeChain)
	})
	withHistory(t, "a run on a clock that is years ahead", func(h *history) {
		h.pass(2)
		time.Sleep(day)
		_, err := h.tryPrune(h, time.Now().AddDate(50, 0, 0))
		check(h, err)
		h.pass(2)
		h.wantWhole()
		h.remove(h.files(protocol.BlockAdd)[0])
		h.wantFault(wholeChain)
	})
}

func TestOnlyOneBatchPassesForACrash(t *testing.T) {
	withHistory(t, "unsigned records in two files", func(h *history) {
		const first = `{"format":1,"chain":"z","seq":1}`
		head, err := audit.HeadOf([]byte(first))
		check(h, err)
		second := fmt.Sprintf(`{"format":1,"chain":"z","seq":2,"prev":"%x"}`, head.Hash)
		h.put(filepath.Join(h.Dir, "a.jsonl"), first+"\n"+second)
		if report := h.verify(nil); len(report.Faults) != 0 || len(report.Notes) != 1 {
			h.Errorf("got %+v, want a note", report)
		}
		h.put(filepath.Join(h.Dir, "a.jsonl"), first+"\n")
		h.put(filepath.Join(h.Dir, "b.jsonl"), second)
		h.wantFault("no signature covers records 1 to 2")
	})
}
