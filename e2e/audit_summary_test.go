package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/admin/search"
	"kacls/internal/app/evidence"
	"kacls/internal/core/audit"
	"kacls/internal/core/token"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

// onBothStores gives a test the configuration of each store.
func onBothStores(t *testing.T, test func(t *testing.T, store string)) {
	t.Run("folder", func(t *testing.T) {
		t.Parallel()
		test(t, "")
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		t.Parallel()
		test(t, site.DatabaseConfig(database.Empty(t)))
	})
}

func answer[T any](t *testing.T, s *site.Site, command string) (value T) {
	t.Helper()
	testkit.Check(t, json.Unmarshal([]byte(s.Run(t, strings.Fields(command+" --json")...)), &value))
	return value
}

// allSaid returns both outputs of a command that must succeed.
func allSaid(t *testing.T, s *site.Site, command string) string {
	t.Helper()
	out, err := s.Command(t, strings.Fields(command)...).CombinedOutput()
	if err != nil {
		t.Fatalf("kacls %s: %v\n%s", command, err, out)
	}
	return string(out)
}

func rowsOf(summary search.Summary) string {
	var rows []string
	for _, r := range summary.Rows {
		rows = append(rows, fmt.Sprintf("%s %d=%d+%d+%d u%d d%d", r.Value, r.Requests, r.Allowed, r.Refused, r.Errors, r.Users, r.Documents))
	}
	return strings.Join(rows, ", ")
}

func TestAuditSummaryAndFurtherFilters(t *testing.T) {
	t.Parallel()
	onBothStores(t, func(t *testing.T, store string) {
		const other = site.Doc + "2"
		s := site.Start(t, store+`perimeters:
  - {name: no-bob, require: 'user != "bob@example.com"'}
  - {name: trial, mode: log, require: 'operation == "wrap"'}
`)
		blob := s.Wrap(t, site.Doc, site.DataKey)
		s.Run(t, "keys", "rotate")
		s.Server.Stop(t)
		s.Serve(t)
		s.Wrap(t, other, site.DataKey)
		site.WantAllowed(t, s.Unwrap(t, site.Doc, blob))
		site.WantAllowed(t, s.Unwrap(t, site.Doc, blob))
		s.MustPost(t, "unwrap", s.Tokens(site.Bob, token.RoleReader, site.Doc).With("wrapped_key", blob))
		s.Run(t, "block", "add", "--user", site.Bob)
		operator := answer[[]auditlog.Entry](t, s, "audit search --operation block.add")[0].Operator

		const alice, bob = site.Alice + " 4=4+0+0 u1 d2", site.Bob + " 1=0+1+0 u1 d0"
		for flags, want := range map[string]string{
			"":                                           alice + ", " + bob,
			"--by resource":                              site.Doc + " 4=3+1+0 u2 d1, " + other + " 1=1+0+0 u1 d1",
			"--by key-version":                           "1 4=3+1+0 u2 d1, 2 1=1+0+0 u1 d1",
			"--by app --app Drive":                       "drive 5=4+1+0 u2 d2",
			"--by refusal":                               "perimeter_denied 1=0+1+0 u1 d0",
			"--by client-ip --client-ip 127.0.0.1":       "127.0.0.1 5=4+1+0 u2 d2",
			"--client-ip 127.1.2.3/8 --limit 1":          alice,
			"--client-ip 127.0.0.10":                     "",
			"--app gmail":                                "",
			"--key-version 2 --key-version 11":           site.Alice + " 1=1+0+0 u1 d1",
			"--rule no-bob":                              bob,
			"--rule trial --outcome allowed":             site.Alice + " 2=2+0+0 u1 d1",
			"--operation block.add --actor a@b.org":      "",
			"--user bob@example.com --actor " + operator: site.Bob + " 1=1+0+0 u1 d0",
		} {
			if got := rowsOf(answer[search.Summary](t, s, "audit summary "+flags)); got != want {
				t.Errorf("%s: got %q, want %q", flags, got, want)
			}
		}
		site.WantSaid(t, allSaid(t, s, "audit summary --limit 1"), "1 of 2 rows are listed")
		s.RunFails(t, "did you mean resource?", "audit", "summary", "--by", "resources")
		s.RunFails(t, "from 1 to", "audit", "summary", "--limit", "0")

		table := strings.Join(strings.Fields(s.Run(t, "audit", "search")), " ")
		for _, row := range []string{"block.add allowed - " + operator + " " + site.Bob, "keys.rotate allowed - " + operator + " key version 2", "perimeter_denied " + site.Bob + " " + site.Doc} {
			site.WantSaid(t, table, row)
		}
		if versions := s.KeyVersions(t); versions[0].HowMany() != "1" || versions[1].HowMany() != "1" {
			t.Errorf("got %+v", versions)
		}
	})
}

func TestConsoleOffersEveryFilter(t *testing.T) {
	t.Parallel()
	c := site.StartConsole(t, site.ConsoleSettings{})
	c.Wrap(t, site.Doc, site.DataKey)
	admin := c.SignedIn(t, site.Admin)
	page := admin.Get(t, "/audit?key_version=1&app=drive&client_ip=127.0.0.1").Want(t, http.StatusOK, site.Doc)
	for _, field := range search.Fields(time.Time{}) {
		site.WantSaid(t, page.Body, `name="`+field.Name+`"`)
	}
	admin.Get(t, "/audit?key_version=2").Want(t, http.StatusOK, "No record matches")
}

// addUnsigned ends the newest file as a crash can: with a record that is rightly linked
// and has no signature, and then a part of a line.
func addUnsigned(t *testing.T, s *site.Site, members string) {
	t.Helper()
	files := s.AuditFiles(t)
	text, err := os.ReadFile(files[len(files)-1])
	testkit.Check(t, err)
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	head, err := audit.HeadOf([]byte(lines[len(lines)-1]))
	testkit.Check(t, err)
	text = fmt.Appendf(text, `{"time":%q,%s,"format":1,"chain":%q,"seq":%d,"prev":"%x"}`+"\n{", head.Time.Format(time.RFC3339Nano), members, head.Chain, head.Seq+1, head.Hash)
	testkit.Check(t, os.WriteFile(files[len(files)-1], text, 0o600))
}

const unsignedUnwrap = `"operation":"unwrap","outcome":"allowed","user":"alice@example.com","resource_name":"//unsigned","key_version":1`

func TestAnswersNameTheirGaps(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	writeHistory(t, s.Open(t), time.Now().AddDate(0, 0, -50), time.Now().AddDate(0, 0, -5))
	questions := []string{"audit summary", "migration status", "keys list"}
	for _, question := range questions {
		if out := allSaid(t, s, question); strings.Contains(out, "partial") {
			t.Errorf("%s: got %s", question, out)
		}
	}
	s.Run(t, "audit", "prune", "--older-than", "30d")
	addUnsigned(t, s, unsignedUnwrap)
	for _, question := range questions {
		site.WantSaid(t, allSaid(t, s, question), "partial: retention")
	}
	for flags, partial := range map[string]bool{"": true, "--since 60d": true, "--since 10d": false} {
		if got := answer[search.Summary](t, s, "audit summary "+flags); got.PrunedBefore.IsZero() == partial || got.Unsigned != 1 || got.Requests != 1 {
			t.Errorf("%s: got %+v", flags, got)
		}
	}
	if got := s.KeyVersions(t)[0].HowMany(); got != "0 or more" {
		t.Errorf("the version protects %s documents", got)
	}
}

func TestQuestionsTakeLinksAndLabels(t *testing.T) {
	t.Parallel()
	const id = "1AbCdEfGhIjKlMnOpQrStUvWxYz012345"
	const name, link = "//googleapis.com/drive/files/" + id, "https://docs.google.com/document/d/" + id + "/edit?usp=sharing"
	s := site.Start(t, "labels: [{name: finance, when: 'resource_name == \""+name+"\"'}]\n")
	for _, resource := range []string{name, site.Doc} {
		site.WantAllowed(t, s.Send(t, site.RewrapCall(s, s.URL, resource, s.Wrap(t, resource, site.DataKey))))
	}
	for _, flags := range []string{"--resource " + link, "--resource " + id, "--label finance"} {
		if got := answer[search.Summary](t, s, "audit summary --by resource "+flags); got.Requests != 2 || got.Rows[0].Value != name {
			t.Errorf("%s: got %+v", flags, got)
		}
	}
	s.Server.Stop(t)
	moved, extract := answer[search.Migration](t, s, "migration status --resource "+link), answer[evidence.Statement](t, s, "audit extract --out extract --resource "+link)
	if moved.In.Moved != 1 || extract.Records != 2 {
		t.Errorf("got %+v and %+v", moved, extract)
	}
}
