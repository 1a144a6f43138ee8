package backend_test

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"kacls/internal/app/evidence"
	"kacls/internal/backend/folder"
	"kacls/internal/backend/postgres"
	"kacls/internal/base/address"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/store"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/statetest"
)

// place returns a function that connects, as one more process, to a new, empty store.
type place func(t *testing.T) func() store.Store

func TestDirectory(t *testing.T) {
	t.Parallel()
	conform(t, func(t *testing.T) func() store.Store {
		dir := t.TempDir()
		return func() store.Store { return folder.New(dir) }
	})
}

func TestPostgreSQL(t *testing.T) {
	t.Parallel()
	url, err := database.ForTest(t).Create(t.Context())
	check(t, err)
	conform(t, func(t *testing.T) func() store.Store {
		schema := fmt.Sprintf("tenant_%x", rand.Uint64())
		return func() store.Store {
			s, err := postgres.Open(t.Context(), postgres.Settings{URL: url, Schema: schema})
			if err != nil {
				panic(err) // It may be on any goroutine.
			}
			t.Cleanup(func() { check(t, s.Close()) })
			return s
		}
	})
}

func conform(t *testing.T, newPlace place) {
	for name, test := range map[string]func(*testing.T, func() store.Store){
		"documents":          testDocuments,
		"concurrent writers": testConcurrentWriters,
		"sealed documents":   testSealedDocuments,
		"log":                testLog,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newPlace(t))
		})
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(t *testing.T, s store.Documents, name store.Name, body []byte) {
	t.Helper()
	check(t, s.Update(t.Context(), name, func([]byte) ([]byte, error) { return body, nil }))
}

func testDocuments(t *testing.T, connect func() store.Store) {
	s, body := connect(), []byte("\x00\xffany bytes")
	if _, err := s.Get(t.Context(), "a"); !errors.Is(err, store.ErrNotFound) {
		t.Fatalf("before any write: %v", err)
	}
	put(t, s, "a", body)
	refused := errors.New("refused")
	err := s.Update(t.Context(), "a", func(old []byte) ([]byte, error) {
		// Restoring a keyring writes one document while it holds another.
		put(t, s, "b", old)
		return []byte("other"), refused
	})
	if !errors.Is(err, refused) {
		t.Errorf("a refused change: %v", err)
	}
	for _, name := range []store.Name{"a", "b"} {
		if got, err := connect().Get(t.Context(), name); err != nil || !bytes.Equal(got, body) {
			t.Errorf("%s holds %q, %v", name, got, err)
		}
	}
}

// The writers also connect at the same moment, as replicas do at their first start.
func testConcurrentWriters(t *testing.T, connect func() store.Store) {
	type counter struct{ N int }
	const processes, threads, each = 4, 3, 5
	var wg sync.WaitGroup
	for range processes {
		connect := sync.OnceValue(connect)
		for range threads {
			wg.Go(func() {
				for range each {
					err := store.Cache[counter]{Documents: connect(), Name: "count"}.Update(t.Context(), func(c *counter) error {
						c.N++
						return nil
					})
					if err != nil {
						t.Error(err)
					}
				}
			})
		}
	}
	wg.Wait()
	if got, err := (store.Cache[counter]{Documents: connect(), Name: "count"}).Get(t.Context()); err != nil || got.N != processes*threads*each {
		t.Errorf("counted %d of %d, %v", got.N, processes*threads*each, err)
	}
}

func testSealedDocuments(t *testing.T, connect func() store.Store) {
	s := connect()
	sealed := store.Sealed{Documents: s, Keys: statetest.NewHome(s).Keys}
	put(t, sealed, "a", []byte("private text"))
	raw, err := s.Get(t.Context(), "a")
	check(t, err)
	if got, err := sealed.Get(t.Context(), "a"); err != nil || string(got) != "private text" || bytes.Contains(raw, got) {
		t.Errorf("got %q from %q, %v", got, raw, err)
	}
	put(t, s, "renamed", raw)
	put(t, s, "forged", []byte(`{"format":1,"value":{}}`))
	for _, name := range []store.Name{"renamed", "forged"} {
		if _, err := sealed.Get(t.Context(), name); !errors.Is(err, store.ErrDamaged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	check(t, sealed.Reseal(t.Context()))
	if again, err := s.Get(t.Context(), "a"); err != nil || bytes.Equal(again, raw) {
		t.Errorf("it was not sealed again: %v", err)
	}
}

var (
	seed      = secret.Random(ed25519.SeedSize)
	publicKey = auditlog.Keys{Current: []ed25519.PublicKey{ed25519.PublicKey(ed25519.NewKeyFromSeed(seed.Reveal())[ed25519.SeedSize:])}}

	users      = []address.Email{"a@example.com", "aa@example.com", "ü\u202e\"@example.com", ""}
	resources  = []string{"//drive/1", "//drive/11", "nul\x00'; DROP TABLE--", `","user":"a@example.com`}
	operations = []protocol.Operation{protocol.Wrap, protocol.Unwrap, protocol.PrivilegedUnwrap, protocol.KeysRotate}
)

// fill has two writers record at once, and returns the records oldest first.
func fill(t *testing.T, connect func() store.Store, count int) []audit.Record {
	random, start := rand.New(rand.NewPCG(1, 2)), time.Now().UTC().Truncate(time.Second)
	records := make([]audit.Record, count)
	for i := range records {
		records[i] = audit.Record{
			// Pairs share a time, so that paging has ties to break.
			Time: start.Add(time.Duration(i/2) * time.Microsecond), RequestID: fmt.Sprintf("%024x", i),
			User: users[random.IntN(len(users))], ResourceName: resources[random.IntN(len(resources))],
			Operation: operations[random.IntN(len(operations))], Outcome: audit.Allowed,
		}
		if i%97 == 0 {
			records[i].Outcome, records[i].Refusal = audit.Refused, protocol.UserMismatch
		}
		if i%1009 == 5 {
			records[i].WouldRefuse = []string{"rule"}
		}
	}
	logs := []*audit.Log{audit.NewLog(connect().NewSink(), func() secret.Bytes { return seed }, slog.New(slog.DiscardHandler)), audit.NewLog(connect().NewSink(), func() secret.Bytes { return seed }, slog.New(slog.DiscardHandler))}
	for part := range slices.Chunk(records, 200) {
		var wg sync.WaitGroup
		for i, r := range part {
			wg.Go(func() {
				if err := logs[i%2].Append(r); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
	}
	check(t, errors.Join(logs[0].Close(), logs[1].Close()))
	return records
}

func testLog(t *testing.T, connect func() store.Store) {
	records, s := fill(t, connect, 2600), connect()
	report, err := evidence.Verify(t.Context(), s, publicKey, nil)
	if err != nil || len(report.Faults) > 0 || report.Records != uint64(len(records)) {
		t.Fatalf("verification: %+v, %v", report, err)
	}
	wantChainsFollowed(t, s, report.Heads)

	queries := []auditlog.Query{
		{}, {RequestIDs: []string{records[1500].RequestID}}, {RequestIDs: []string{"\x00é"}}, {Users: []address.Email{"nobody@example.com"}}, {WouldRefuse: true},
		{Users: users[:1], Resources: resources[:1]}, {Users: users[2:3], Outcomes: []audit.Outcome{audit.Refused}}, {Refusals: []protocol.Code{protocol.UserMismatch}},
		{Resources: resources[2:3], Operations: operations[2:]}, {Resources: resources[3:4], Operations: operations[:1]},
		{RequestIDs: []string{"none", records[5].RequestID, records[2500].RequestID}}, {Refusals: []protocol.Code{protocol.NotAdmin, protocol.UserMismatch}},
		{Users: users[1:], Resources: resources[1:3], Outcomes: []audit.Outcome{audit.Failed, audit.Refused}, Operations: slices.Concat(operations, operations)},
		{Since: records[700].Time, Until: records[800].Time},
	}
	for _, q := range queries {
		wantFound(t, s, q, records)
	}
	if f, ok := s.(folder.Store); ok {
		check(t, (&folder.Indexer{Folder: f.AuditFolder}).Update(t.Context()))
		for _, q := range queries {
			wantFound(t, s, q, records)
		}
	}
}

func wantChainsFollowed(t *testing.T, s store.Store, want []audit.Head) {
	lines, err := s.Heads(t.Context())
	if err != nil || len(lines) != len(want) {
		t.Fatalf("%d heads, want %d; %v", len(lines), len(want), err)
	}
	for _, line := range lines {
		head, err := audit.SignedHead(line, publicKey.Current)
		if err != nil || !slices.Contains(want, head) {
			t.Fatalf("the head %+v is none of %+v; %v", head, want, err)
		}
		for seq := uint64(0); seq < head.Seq; {
			page, err := s.After(t.Context(), head.Chain, seq, 333)
			if err != nil || uint64(len(page)) != min(333, head.Seq-seq) {
				t.Fatalf("%d lines after %d of %d, %v", len(page), seq, head.Seq, err)
			}
			for _, line := range page {
				if link, _ := auditlog.LinkOf(line); link.Seq != seq+1 || link.Chain != head.Chain {
					t.Fatalf("after %d comes %s", seq, line)
				}
				seq++
			}
		}
	}
}

func wantFound(t *testing.T, s store.Store, q auditlog.Query, records []audit.Record) {
	t.Helper()
	var want, searched, paged []string
	for _, r := range records {
		if q.Matches(&r) {
			want = append(want, r.RequestID)
		}
	}
	check(t, s.Search(t.Context(), q, func(e *auditlog.Entry, line []byte) error {
		if !bytes.Contains(line, []byte(e.RequestID)) {
			t.Errorf("%s came with the line %s", e.RequestID, line)
		}
		searched = append(searched, e.RequestID)
		return nil
	}))
	// Concurrent requests are stored in the order in which they end.
	if slices.Sort(searched); !slices.Equal(searched, want) {
		t.Errorf("%+v: Search found %d records, want %d", q, len(searched), len(want))
	}
	limit := len(want)/3 | 1
	for before := (auditlog.Position{}); ; {
		page, err := s.Recent(t.Context(), q, before, limit)
		check(t, err)
		for _, e := range page {
			paged, before = append(paged, e.RequestID), e.Position()
		}
		if len(page) < limit {
			break
		}
	}
	if slices.Reverse(paged); !slices.Equal(paged, want) {
		t.Errorf("%+v: Recent found %d records, want %d in order", q, len(paged), len(want))
	}
}
