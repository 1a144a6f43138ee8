package e2e

import (
	"encoding/csv"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/go-json-experiment/json"

	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// searchFormats reads the request ids and reasons back from each format.
var searchFormats = map[string]func(t *testing.T, out string) (found [][2]string){
	"--format=table": func(_ *testing.T, out string) (found [][2]string) {
		for _, row := range slices.Collect(strings.Lines(out))[1:] {
			cells := strings.Fields(row)
			found = append(found, [2]string{cells[1], cells[len(cells)-1]})
		}
		return found
	},
	"--json": func(t *testing.T, out string) (found [][2]string) {
		var entries []auditlog.Entry
		testkit.Check(t, json.Unmarshal([]byte(out), &entries))
		for _, e := range entries {
			found = append(found, [2]string{e.RequestID, e.Reason})
		}
		return found
	},
	"--format=jsonl": func(t *testing.T, out string) (found [][2]string) {
		for line := range strings.Lines(out) {
			e, err := auditlog.ParseEntry([]byte(line))
			testkit.Check(t, err)
			found = append(found, [2]string{e.RequestID, e.Reason})
		}
		return found
	},
	"--csv": func(t *testing.T, out string) (found [][2]string) {
		rows, err := csv.NewReader(strings.NewReader(out)).ReadAll()
		testkit.Check(t, err)
		for _, row := range rows[1:] {
			found = append(found, [2]string{row[slices.Index(rows[0], "request_id")], row[slices.Index(rows[0], "reason")]})
		}
		return found
	},
}

func TestAuditSearch(t *testing.T) {
	t.Parallel()
	const (
		oddDoc  = "//dôc\"\\<\u202e\x1b[31m"
		hostile = "=cmd|'/c\",calc'!A1;@x\r\n\x1b]0;title\a\u009b2J\u2028"
		spelled = `=cmd|'/c",calc'!A1;@x\r\n\x1b]0;title\a\u009b2J\u2028`
	)
	s := site.Start(t, "")
	wrap := func(user string, role token.Role, resource string) sandbox.Reply {
		return s.MustPost(t, "wrap", s.Tokens(user, role, resource).With("key", site.DataKey).With("reason", hostile))
	}
	first := wrap(site.Alice, token.RoleWriter, site.Doc)
	replies := []sandbox.Reply{first, wrap(site.Bob, token.RoleReader, site.Doc), s.Unwrap(t, site.Doc, first.WrappedKey), wrap(site.Bob, token.RoleWriter, oddDoc)}
	at := func(i int) string { return s.Record(t, replies[i]).Time.Format(time.RFC3339Nano) }
	// A search needs no key.
	s.Write(t, "keyless.yaml", s.Config(s.URL)+"root_key: file:missing.key\n")

	for _, c := range []struct {
		flags []string
		want  []int
	}{
		{[]string{"--user", "Bob@Example.com"}, []int{1, 3}},
		{[]string{"--resource", oddDoc}, []int{3}},
		{[]string{"--operation", "wrap", "--resource", site.Doc, "--since", "1d", "--dir", "data/audit"}, []int{0, 1}},
		{[]string{"--outcome", "refused"}, []int{1}},
		{[]string{"--refusal", "role_not_allowed"}, []int{1}},
		{[]string{"--request-id", replies[1].Details}, []int{1}},
		{[]string{"--since", at(1), "--until", at(3)}, []int{1, 2}},
		{[]string{"--user", site.Alice, "--outcome", "error"}, nil},
		{[]string{"--outcome", "refused", "--outcome", "error", "--refusal", "role_not_allowed", "--refusal", "not_admin"}, []int{1}},
		{[]string{"--user", site.Alice, "--user", site.Bob, "--resource", oddDoc, "--resource", site.Doc, "--operation", "wrap", "--operation", "digest"}, []int{0, 1, 3}},
		{[]string{"--request-id", replies[2].RequestID(), "--request-id", replies[1].Details, "--since", at(1), "--since", at(2), "--until", at(3), "--until", at(2)}, []int{1, 2}},
	} {
		for format, read := range searchFormats {
			var want [][2]string
			for _, i := range c.want {
				reason := map[string]string{"--format=table": spelled, "--csv": "'" + strings.Replace(spelled, ";@", ";'@", 1), "--json": hostile, "--format=jsonl": hostile}[format]
				if i == 2 {
					reason = "test"
				}
				want = append(want, [2]string{replies[i].RequestID(), reason})
			}
			out := s.Run(t, append([]string{"audit", "search", "--config", "keyless.yaml", format}, c.flags...)...)
			if !slices.Equal(read(t, out), want) || strings.ContainsFunc(out, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
				t.Errorf("%s %q: got %q, want %q", format, c.flags, out, want)
			}
		}
	}
	s.RunFails(t, "holds no .jsonl file", "audit", "search", "--dir", "data")
	s.RunFails(t, "not a format", "audit", "search", "--format", "xml")
}
