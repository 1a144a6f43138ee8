package e2e

import (
	"log/slog"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/backend/folder"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/core/token"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

// wantImported checks that the database has each record of the folder, once.
func wantImported(t *testing.T, s *site.Site) {
	t.Helper()
	imported := site.RecordsByRequest(t, s)
	testkit.Check(t, folder.New(s.Path("data")).Scan(t.Context(), func(line auditlog.Line) error {
		e, err := auditlog.ParseEntry(line.Text)
		if err == nil && imported[e.RequestID].Seq != e.Seq {
			t.Errorf("the database lacks %s", line.Text)
		}
		return err
	}))
	s.WantLogVerifies(t)
}

func TestMovingAServiceIntoPostgreSQL(t *testing.T) {
	t.Parallel()
	s, db := site.Start(t, ""), database.Empty(t)
	folder := *s
	folder.Env = []string{"KACLS_CONFIG=folder.yaml"}
	s.Write(t, "folder.yaml", s.Config(s.URL))
	s.Run(t, "block", "add", "--user", site.Bob)
	blobs := [][]byte{s.Wrap(t, site.Doc, site.DataKey)}
	s.RunFails(t, "has no database_url", "database", "import", "data")
	r := site.NewReplicas(t, s, 1, site.DatabaseConfig(db))[0]
	s.RunFails(t, "not found", "database", "import", "typo")

	s.RunSays(t, `Copied the stored data "keyring"`, "database", "import", "data")
	r.Serve(t)
	site.WantRefused(t, r.MustPost(t, "wrap", s.Tokens(site.Bob, token.RoleWriter, site.Doc).With("key", site.DataKey)), http.StatusForbidden, protocol.UserBlocked)

	// The old service goes on for a while, and even rotates.
	folder.Run(t, "keys", "rotate")
	folder.Run(t, "block", "add", "--resource", "another")
	testkit.Eventually(t, "the old service wraps under the new version", func() bool {
		blobs = append(blobs, s.Wrap(t, site.Doc, site.DataKey))
		return blobs[len(blobs)-1][5] == 2
	})
	s.Server.Stop(t)

	before := testkit.FilesIn(t, s.Path("data"))
	s.Run(t, "database", "import", "data")
	s.RunSays(t, "another", "block", "list")
	s.RunSays(t, "Copied 0 audit records", "database", "import", "data")
	if !maps.Equal(before, testkit.FilesIn(t, s.Path("data"))) {
		t.Error("the import changed the folder")
	}
	for _, blob := range blobs {
		site.WantKey(t, r.Unwrap(t, site.Doc, blob), site.DataKey)
	}
	wantImported(t, s)
}

func TestImportRefusesWhatDoesNotBelong(t *testing.T) {
	t.Parallel()
	s, db := site.New(t), database.Empty(t)
	want := s.Thaw(t, "format1")
	s.Configure(t, site.DatabaseConfig(db))
	s.Run(t, "keys", "init")
	s.RunFails(t, "the database has another keyring", "database", "import", "data")
	database.MustExec(t, db, "DELETE FROM kacls_documents")
	s.RunFails(t, "records of another keyring", "database", "import", "data")
	if rows := database.Query[int](t, db, "SELECT count(*) FROM kacls_audit")[0]; rows != 1 {
		t.Errorf("the database has %d records, want its own one", rows)
	}

	s.Configure(t, site.DatabaseConfig(db)+"database_schema: other\n")
	for name, text := range testkit.FilesIn(t, s.Path("data/audit")) {
		s.Write(t, "data/audit/"+name, strings.Replace(text, "allowed", "refused", 1))
	}
	s.RunFails(t, "does not verify, so nothing was copied", "database", "import", "data")
	s.RunSays(t, "Copied 0 audit records", "database", "import", "--without-log", "data")
	s.Serve(t)
	sample := want.DataKeys[slices.IndexFunc(want.DataKeys, func(k site.SampleDataKey) bool { return k.Refusal == "" })]
	site.WantKey(t, s.Unwrap(t, sample.ResourceName, sample.Blob), sample.Key)
	s.WantLogVerifies(t)
}

// writeOldLog gives a folder one chain that ended long ago, and one that has a
// record in each month since. A record's reason is its month's partition.
func writeOldLog(t *testing.T, s *site.Site) (months []string) {
	t.Helper()
	d, now := s.Open(t), time.Now().UTC()
	for _, ages := range [][]time.Month{{5}, {5, 4, 3, 2, 1}} {
		log := audit.NewLog(d.Store.NewSink(), d.Keys.Ring().AuditSigner, slog.New(slog.DiscardHandler))
		months = nil
		for _, age := range ages {
			at := time.Date(now.Year(), now.Month()-age, 15, 0, 0, 0, 0, time.UTC)
			months = append(months, at.Format("kacls_audit_200601"))
			testkit.Check(t, log.Append(audit.Record{
				Time: at, RequestID: service.NewRequestID(), Operation: protocol.Unwrap, Outcome: audit.Allowed, Reason: "in " + months[len(months)-1],
			}))
		}
		testkit.Check(t, log.Close())
	}
	return months
}

func TestImportGoesOnAfterACrashAndRetentionDropsItsOldMonths(t *testing.T) {
	t.Parallel()
	s, db := site.New(t), database.Empty(t)
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	months := writeOldLog(t, s)
	relay := database.NewRelay(t, db)
	s.Configure(t, site.DatabaseConfig(relay.URL))

	midway := relay.LoseReplyTo("in " + months[2])
	first := site.Launch(t, s.Command(t, "database", "import", "data"))
	select {
	case <-midway:
	case <-first.Exited:
		t.Fatalf("the import ended early: %s", first.Output())
	}
	first.Kill()
	s.RunFails(t, "there is no keyring", "serve")
	s.RunSays(t, "Copied 2 audit records", "database", "import", "data")
	wantImported(t, s)
	s.Write(t, "checkpoint", s.Run(t, "audit", "checkpoint"))

	wantKeptFrom := func(month string) {
		t.Helper()
		testkit.Eventually(t, "the oldest partition is "+month, func() bool {
			return database.Query[string](t, db, `SELECT min(inhrelid::regclass::text) FROM pg_inherits WHERE inhparent = 'kacls_audit'::regclass`)[0] == month
		})
		s.RunSays(t, "The log verifies", "audit", "verify", "--checkpoint", "checkpoint")
	}
	// An age that ends in the middle of a month, which then stays whole.
	ageOf := func(month string) string {
		start, err := time.Parse("kacls_audit_200601", month)
		testkit.Check(t, err)
		return time.Since(start.AddDate(0, 0, 20)).Round(time.Hour).String()
	}
	s.RunSays(t, "Removed "+months[0], "audit", "prune", "--older-than", ageOf(months[1]))
	wantKeptFrom(months[1])
	s.Configure(t, site.DatabaseConfig(db)+"audit: {retention: "+ageOf(months[3])+"}\n")
	s.Serve(t)
	s.Wrap(t, site.Doc, site.DataKey)
	wantKeptFrom(months[3])

	database.MustExec(t, db, "DROP TABLE "+months[3])
	s.RunFails(t, "FAULT", "audit", "verify")
}

func TestFormat1FolderImports(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	want := s.Thaw(t, "format1")
	s.Configure(t, site.DatabaseConfig(database.Empty(t)))
	s.Run(t, "database", "import", "data")
	wantImported(t, s)
	want.WantServed(t, s)
}

func TestFormat1DatabaseStaysReadable(t *testing.T) {
	t.Parallel()
	s, db := site.New(t), database.Empty(t)
	want := s.Thaw(t, "format1")
	dump, err := os.ReadFile(s.Path("database.sql"))
	testkit.Check(t, err)
	database.MustExec(t, db, string(dump))
	s.Configure(t, site.DatabaseConfig(db))
	wantImported(t, s)
	s.RunSays(t, "blocked@example.com", "block", "list")
	s.RunSays(t, "block.add", "audit", "search", "--user", "blocked@example.com")
	want.WantServed(t, s)
}
