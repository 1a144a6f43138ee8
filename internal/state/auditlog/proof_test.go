package auditlog_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
)

// table is one chain as PostgreSQL keeps it: rows are found by a column, whatever their lines say.
type table struct {
	auditlog.Archive
	rows []row
	head []byte
	// largestRead is the most lines that were asked for at once.
	largestRead int
}

type row struct {
	seq  uint64
	line []byte
}

func (t *table) Heads(context.Context) ([][]byte, error) { return [][]byte{t.head}, nil }

func (t *table) After(_ context.Context, _ audit.ChainID, seq uint64, limit int) (lines [][]byte, _ error) {
	t.largestRead = max(t.largestRead, limit)
	for _, r := range t.rows {
		if r.seq > seq && len(lines) < limit {
			lines = append(lines, r.line)
		}
	}
	return lines, nil
}

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func minute(seq int) time.Time { return epoch.Add(time.Duration(seq) * time.Minute) }

func unsignedLine(chain string, seq int, at time.Time, prev audit.Hash) []byte {
	return fmt.Appendf(nil, `{"time":%q,"reason":"true","format":1,"chain":%q,"seq":%d,"prev":"%x"}`,
		at.Format(time.RFC3339), chain, seq, prev)
}

func sign(seed byte, line []byte) []byte {
	key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
	return audit.SignLine(key, "kacls audit record 1\x00", line)
}

// newTable has a record for each of n minutes, with a signature on every so many and on the last.
func newTable(n, signedEvery int) *table {
	t := &table{}
	var prev audit.Hash
	for seq := 1; seq <= n; seq++ {
		t.head = unsignedLine("a", seq, minute(seq), prev)
		if seq%signedEvery == 0 || seq == n {
			t.head = sign(0, t.head)
		}
		t.rows = append(t.rows, row{uint64(seq), t.head})
		prev = sha256.Sum256(t.head)
	}
	return t
}

func (t *table) edit(seq int) {
	t.rows[seq-1].line = bytes.Replace(t.rows[seq-1].line, []byte("true"), []byte("forged"), 1)
}

// plant puts a line before the row of seq, under the same number.
func (t *table) plant(seq int, line []byte) {
	t.rows = slices.Insert(t.rows, seq-1, row{uint64(seq), line})
}

func (t *table) forgeHead() {
	t.head = sign(1, unsignedLine("a", 999999999, epoch, sha256.Sum256(t.head)))
	t.rows = append(t.rows, row{999999999, t.head})
}

// reader is a subscriber that notes what it gets.
type reader struct {
	*testing.T
	records  *auditlog.Subscription
	progress auditlog.Progress
	logged   bytes.Buffer
}

func newReader(t *testing.T, log auditlog.Archive) *reader {
	r := &reader{T: t}
	r.records = follower(log, &r.logged).Subscribe("test")
	return r
}

// wantRecords follows once. It compares the stretches that arrive, written like "1-4 9-20".
func (r *reader) wantRecords(want string) {
	r.Helper()
	var stretches [][2]uint64
	_, err := r.records.Follow(r.Context(), r.progress, func(batch auditlog.Batch) error {
		for _, line := range batch.Lines {
			link, err := auditlog.LinkOf(line)
			if err != nil || link.Chain != "a" || bytes.Contains(line, []byte("forged")) {
				r.Errorf("got %s", line)
			}
			if last := len(stretches) - 1; last >= 0 && stretches[last][1]+1 == link.Seq {
				stretches[last][1] = link.Seq
			} else {
				stretches = append(stretches, [2]uint64{link.Seq, link.Seq})
			}
		}
		r.progress = batch.Progress
		return nil
	})
	testkit.Check(r, err)
	var got []string
	for _, s := range stretches {
		got = append(got, fmt.Sprintf("%d-%d", s[0], s[1]))
	}
	if strings.Join(got, " ") != want {
		r.Errorf("got the records %v, want %q", got, want)
	}
}

// wantLogged checks for one message with text since the last call, or for none.
func (r *reader) wantLogged(text string) {
	r.Helper()
	got := r.logged.String()
	r.logged.Reset()
	if !strings.Contains(got, text) || strings.Count(got, "\n") != min(len(text), 1) {
		r.Errorf("the log has %q, want %q", got, text)
	}
}

func TestOnlyProvenLinesAreFollowed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		records, signedEvery int
		change               func(*table)
		want, logged         string
	}{
		"whole":             {2500, 4, func(*table) {}, "1-2500", ""},
		"the longest flush": {2 * audit.MaxBatch, audit.MaxBatch, func(*table) {}, "1-8192", ""},
		"pruned start":      {20, 4, func(t *table) { t.rows = t.rows[8:] }, "9-20", "first=1 last=8"},
		"edited, signed":    {20, 1, func(t *table) { t.edit(7) }, "1-6 8-20", "first=7 last=7"},
		"edited in a flush": {20, 4, func(t *table) { t.edit(7) }, "1-4 8-20", "first=5 last=7"},
		"removed":           {20, 4, func(t *table) { t.rows = slices.Delete(t.rows, 4, 8) }, "1-4 9-20", "first=5 last=8"},
		"not a record":      {20, 1, func(t *table) { t.rows[6].line = []byte("junk") }, "1-6 8-20", "first=7 last=7"},
		"only the head":     {20, 1, func(t *table) { t.rows = nil }, "20-20", "first=1 last=19"},
		"repeated":          {20, 4, func(t *table) { t.plant(8, t.rows[7].line) }, "1-20", ""},
		"forged head":       {20, 4, (*table).forgeHead, "1-20", ""},
		"not yet durable":   {20, 4, func(t *table) { t.head = t.rows[15].line }, "1-16", ""},
		"planted early":     {2500, 4, func(t *table) { t.plant(3, t.rows[2399].line) }, "1-2500", ""},
		"rightly linked forgery": {20, 4, func(t *table) {
			t.plant(6, bytes.Replace(t.rows[5].line, []byte("true"), []byte("forged"), 1))
		}, "1-20", ""},
		"of another chain": {20, 1, func(t *table) {
			t.rows[6].line = sign(0, unsignedLine("b", 7, epoch, audit.Hash{}))
		}, "1-6 8-20", "first=7 last=7"},
		"long damage": {9000, 100, func(t *table) {
			for i := 100; i < 8800; i++ {
				t.rows[i].line = []byte("junk")
			}
		}, "1-100 8801-9000", "first=101 last=8800"},
	} {
		t.Run(name, func(t *testing.T) {
			log := newTable(c.records, c.signedEvery)
			c.change(log)
			r := newReader(t, log)
			r.wantRecords(c.want)
			r.wantRecords("")
			r.wantLogged(c.logged)
			if log.largestRead > audit.MaxBatch {
				t.Errorf("read %d lines at once", log.largestRead)
			}
		})
	}
}

func TestForgedHeadMovesNoPlace(t *testing.T) {
	testkit.OnSimulatedClock(t, func(t *testing.T) {
		log := newTable(8, 4)
		r := newReader(t, log)
		r.wantRecords("1-8")
		log.forgeHead()
		for range 4 {
			r.wantRecords("")
			time.Sleep(time.Minute)
		}
		r.wantLogged("is not signed by this service")
		r.wantRecords("")
		*log = *newTable(12, 4)
		r.wantRecords("9-12")

		log.head = sign(1, unsignedLine("a", 2, epoch, audit.Hash{}))
		r.wantRecords("")
		*log = *newTable(16, 4)
		r.wantRecords("13-16")
		r.wantLogged("")
	})
}

func TestChainWaitsForItsKey(t *testing.T) {
	t.Parallel()
	r := &reader{T: t}
	f := follower(newTable(8, 4), &r.logged)
	ours := f.Keys()
	var known auditlog.Keys
	f.Keys = func() auditlog.Keys { return known }
	r.records = f.Subscribe("test")
	r.wantRecords("")
	r.wantRecords("")
	known.Retired = ours.Current
	r.wantRecords("1-8")
	r.wantLogged("")
}

func TestPlaceBeyondTheEndGoesBack(t *testing.T) {
	t.Parallel()
	log := newTable(8, 4)
	r := newReader(t, log)
	r.progress = auditlog.Progress{"a": 999999999}
	r.wantRecords("")
	r.wantRecords("")
	r.wantLogged("last_read=999999999 end=8")
	*log = *newTable(12, 4)
	r.wantRecords("9-12")
}

func TestRefusedBatchIsOfferedAgainAndItsGapLoggedOnce(t *testing.T) {
	t.Parallel()
	log := newTable(2500, 4)
	log.rows = log.rows[4:]
	r := newReader(t, log)
	down := errors.New("down")
	offers := 0
	unread, err := r.records.Follow(t.Context(), nil, func(auditlog.Batch) error {
		offers++
		return down
	})
	if !errors.Is(err, down) || unread != 2500 || offers != 1 {
		t.Errorf("%d offers, %d unread, and %v", offers, unread, err)
	}
	r.wantRecords("5-2500")
	r.wantLogged("first=1 last=4")
}

func TestBatchCostsOneSignatureCheck(t *testing.T) {
	t.Parallel()
	r := &reader{T: t}
	f := follower(newTable(3000, 1), &r.logged)
	keys := f.Keys()
	checks := 0
	f.Keys = func() auditlog.Keys {
		checks++
		return keys
	}
	r.records = f.Subscribe("test")
	r.wantRecords("1-3000")
	r.wantRecords("")
	if checks != 3 {
		t.Errorf("%d checks for three batches", checks)
	}
}

func TestStartingPlaceBelievesOnlyProvenTimes(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*table){
		"whole":        func(*table) {},
		"pruned start": func(t *table) { t.rows = t.rows[40:] },
		"forged head":  (*table).forgeHead,
		"backdated": func(t *table) {
			for seq := 201; seq < 900; seq++ {
				t.rows[seq-1].line = unsignedLine("a", seq, epoch, audit.Hash{})
			}
		},
	} {
		log := newTable(1000, 4)
		change(log)
		progress, err := follower(log, io.Discard).ProgressAt(t.Context(), minute(101))
		if err != nil || progress["a"] != 100 {
			t.Errorf("%s: got %v, %v", name, progress, err)
		}
	}
}
