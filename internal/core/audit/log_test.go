package audit_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/app/evidence"
	"kacls/internal/base/address"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
)

var (
	testSeed = bytes.Repeat([]byte{1}, ed25519.SeedSize)
	testKeys = auditlog.Keys{Current: []ed25519.PublicKey{ed25519.PublicKey(ed25519.NewKeyFromSeed(testSeed)[ed25519.SeedSize:])}}
)

// memoryLog is a Sink and a Source.
type memoryLog struct {
	lines [][]byte
	// before and after run around each write, and can fail it.
	before, after func() error
}

func (m *memoryLog) Append(_ context.Context, batch audit.Batch) error {
	if m.before != nil {
		if err := m.before(); err != nil {
			return err
		}
	}
	m.lines = append(m.lines, batch.Lines...)
	if m.after != nil {
		return m.after()
	}
	return nil
}

func (m *memoryLog) Latest(context.Context, int) ([][]byte, error) {
	return m.lines[max(0, len(m.lines)-1):], nil
}

func (*memoryLog) Close() error { return nil }

func (m *memoryLog) Scan(_ context.Context, visit func(auditlog.Line) error) error {
	place := auditlog.Place{File: "log"}
	for _, text := range m.lines {
		place.Line++
		if err := visit(auditlog.Line{Text: text, Place: place}); err != nil {
			return err
		}
	}
	return nil
}

func (m *memoryLog) start() *audit.Log {
	return audit.NewLog(m, func() secret.Bytes { return secret.New(testSeed) }, slog.New(slog.DiscardHandler))
}

// run writes one chain of n records, each signed.
func (m *memoryLog) run(t testing.TB, seed []byte, n int) {
	t.Helper()
	log := audit.NewLog(m, func() secret.Bytes { return secret.New(seed) }, slog.New(slog.DiscardHandler))
	defer log.Close()
	for range n {
		if err := log.Append(audit.Record{Outcome: audit.Refused, Reason: "\"}\n\u202e\xff"}); err != nil {
			t.Fatal(err)
		}
	}
}

func (m *memoryLog) wantWhole(t *testing.T, records uint64, chains int) {
	t.Helper()
	report, err := evidence.Verify(t.Context(), m, testKeys, nil)
	if err != nil || len(report.Faults) > 0 || report.Records != records || len(report.Heads) != chains {
		t.Errorf("want %d records in %d chains, got %+v, %v", records, chains, report, err)
	}
}

func TestWaitingRecordsShareAFlush(t *testing.T) {
	testkit.OnSimulatedClock(t, func(t *testing.T) {
		flushes := 0
		m := &memoryLog{before: func() error { flushes++; time.Sleep(time.Second); return nil }}
		log := m.start()
		defer log.Close()
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() {
				if err := log.Append(audit.Record{}); err != nil {
					t.Error(err)
				}
			})
			synctest.Wait()
		}
		wg.Wait()
		if flushes != 2 {
			t.Errorf("%d flushes, want 2", flushes)
		}
		m.wantWhole(t, 20, 1)
	})
}

func TestFailedWriteNeverForks(t *testing.T) {
	fail := func() error { return errors.New("disk full") }
	for name, c := range map[string]struct {
		before, after func() error
		records       uint64
	}{"before storing": {fail, nil, 2}, "after storing": {nil, fail, 3}} {
		t.Run(name, func(t *testing.T) {
			m := &memoryLog{}
			log := m.start()
			defer log.Close()
			first := log.Append(audit.Record{})
			m.before, m.after = c.before, c.after
			second := log.Append(audit.Record{})
			m.before, m.after = nil, nil
			if third := log.Append(audit.Record{}); first != nil || second == nil || third != nil {
				t.Errorf("got %v, %v, %v", first, second, third)
			}
			m.wantWhole(t, c.records, 2)
		})
	}
}

func TestHungSinkFailsCallersThenRecovers(t *testing.T) {
	testkit.OnSimulatedClock(t, func(t *testing.T) {
		release := make(chan struct{})
		m := &memoryLog{before: func() error { <-release; return nil }}
		log := m.start()
		defer log.Close()
		for range 2 {
			if err := log.Append(audit.Record{}); !errors.Is(err, audit.ErrDeadline) {
				t.Errorf("got %v", err)
			}
		}
		close(release)
		if err := log.Append(audit.Record{}); err != nil {
			t.Error(err)
		}
		// The write that hung arrives late. The one queued behind it is dropped.
		m.wantWhole(t, 2, 1)
	})
}

func TestVerifyLocatesTampering(t *testing.T) {
	m, stranger := &memoryLog{}, &memoryLog{}
	m.run(t, testSeed, 4)
	m.run(t, testSeed, 2)
	m.wantWhole(t, 6, 2)
	stranger.run(t, make([]byte, ed25519.SeedSize), 1)
	last, err := audit.HeadOf(m.lines[5])
	if err != nil {
		t.Fatal(err)
	}
	edit := func(line []byte) []byte { return bytes.Replace(line, []byte("refused"), []byte("allowed"), 1) }
	// Lines 6 to 9 are not from the log.
	pool := slices.Concat(m.lines, [][]byte{edit(m.lines[1]), edit(m.lines[5]), stranger.lines[0], []byte("junk")})
	for name, c := range map[string]struct {
		order []int
		saved []audit.Head
		line  uint64
		want  string
	}{
		"edited":           {[]int{0, 6, 2, 3, 4, 5}, nil, 2, "edited"},
		"last edited":      {[]int{0, 1, 2, 3, 4, 7}, nil, 6, "signature"},
		"removed":          {[]int{0, 2, 3, 4, 5}, nil, 2, "record 2 should come before"},
		"reordered":        {[]int{0, 2, 1, 3, 4, 5}, nil, 2, "moved"},
		"duplicated":       {[]int{0, 1, 1, 2, 3, 4, 5}, nil, 3, "repeated"},
		"forged":           {[]int{0, 1, 2, 3, 4, 5, 8}, nil, 7, "signature"},
		"junk":             {[]int{0, 9, 1, 2, 3, 4, 5}, nil, 2, "not an audit record"},
		"followed tail":    {[]int{0, 1, 2, 4, 5}, nil, 3, "record 4 is missing"},
		"followed chain":   {[]int{4, 5}, nil, 0, "whole chain"},
		"saved tail":       {[]int{0, 1, 2, 3, 4}, []audit.Head{last}, 5, "record 2 is missing"},
		"saved last chain": {[]int{0, 1, 2, 3}, []audit.Head{last}, 0, "whole chain"},
	} {
		tampered := &memoryLog{}
		for _, i := range c.order {
			tampered.lines = append(tampered.lines, pool[i])
		}
		report, err := evidence.Verify(t.Context(), tampered, testKeys, c.saved)
		if !slices.ContainsFunc(report.Faults, func(f evidence.Finding) bool { return f.Line == c.line && strings.Contains(f.Message, c.want) }) {
			t.Errorf("%s: want %q at line %d, got %+v, %v", name, c.want, c.line, report.Faults, err)
		}
	}
}

func FuzzVerifyChangedLine(f *testing.F) {
	m := &memoryLog{}
	m.run(f, testSeed, 3)
	f.Add(m.lines[1])
	f.Add([]byte(`{"chain":"a","seq":1,"follows":[{}],"sig":""}`))
	f.Fuzz(func(t *testing.T, line []byte) {
		changed := &memoryLog{lines: [][]byte{m.lines[0], line, m.lines[2]}}
		report, err := evidence.Verify(t.Context(), changed, testKeys, nil)
		if whole := err == nil && len(report.Faults) == 0; whole != bytes.Equal(line, m.lines[1]) {
			t.Fatalf("got %+v, %v", report, err)
		}
	})
}

// TestSignatureAsDocumented follows docs/reference/formats.md with the standard library alone.
func TestSignatureAsDocumented(t *testing.T) {
	m := &memoryLog{}
	m.run(t, testSeed, 2)
	line := string(m.lines[0])
	cut := len(line) - 98
	value, err := base64.StdEncoding.DecodeString(line[cut+8 : cut+96])
	digest := sha256.Sum256([]byte(line[:cut] + "}"))
	if err != nil || !ed25519.Verify(testKeys.Current[0], []byte("kacls audit record 1\x00"+string(digest[:])), value) {
		t.Errorf("%s does not verify: %v", line, err)
	}
	if !bytes.Contains(m.lines[1], fmt.Appendf(nil, `"prev":"%x"`, sha256.Sum256(m.lines[0]))) {
		t.Errorf("%s does not hold the hash of the line before", m.lines[1])
	}
}

func TestClaimsCannotPassForMembersOfTheRecord(t *testing.T) {
	var token map[string]any
	testkit.Check(t, json.Unmarshal([]byte(`{"a":"\u202e\u0000\n","format":9,"chain":"other","seq":7,"prev":"","sig":"x","time":"1999-01-01T00:00:00Z",
		"user":"eve@example.com","outcome":"refused","would_refuse":["r"],"pruned":{},"follows":[{"chain":"gone","seq":1}]}`), &token))
	record := &audit.Record{Time: time.Now().UTC(), Operation: protocol.Unwrap, Outcome: audit.Allowed, User: "ann@example.com"}
	record.Claims.Authz = audit.PickClaims(token, nil, true)
	m := &memoryLog{}
	log := m.start()
	defer log.Close()
	if err := log.Write(record.Encode()); err != nil {
		t.Fatal(err)
	}
	line := m.lines[0]
	if link, err := auditlog.LinkOf(line); err != nil || !reflect.DeepEqual(link, audit.Link{Format: audit.Format, Chain: log.Last()[0].Chain, Seq: 1}) {
		t.Errorf("the link is %+v, %v", link, err)
	}
	if report, err := evidence.Verify(t.Context(), m, testKeys, nil); err != nil || len(report.Faults) > 0 {
		t.Errorf("verification gives %+v, %v", report, err)
	}
	entry, err := auditlog.ParseEntry(line)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := entry.Claims.Authz.Decode(); err != nil || !reflect.DeepEqual(got, token) {
		t.Errorf("the claims come back as %v, %v", got, err)
	}
	for i, q := range []auditlog.Query{
		{Users: []address.Email{record.User}, Outcomes: []audit.Outcome{audit.Allowed}, Since: record.Time},
		{Users: []address.Email{"eve@example.com"}}, {Outcomes: []audit.Outcome{audit.Refused}}, {WouldRefuse: true}, {Until: record.Time},
	} {
		if found := q.Prefilter().MayMatch(line) && q.Matches(&entry.Record); found != (i == 0) {
			t.Errorf("%+v finds the record: %v", q, found)
		}
	}
}
