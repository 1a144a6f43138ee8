package search

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"kacls/internal/core/audit"
)

var now = time.Date(2026, 3, 10, 12, 0, 0, 0, time.UTC)

func TestParseTime(t *testing.T) {
	for _, c := range []struct {
		text string
		end  bool
		want string
	}{
		{"90m", false, "2026-03-10T10:30:00Z"},
		{" 7d ", true, "2026-03-03T12:00:00Z"},
		{"2026-03-01", false, "2026-03-01T00:00:00Z"},
		{"2026-03-01", true, "2026-03-02T00:00:00Z"},
		{"2026-03-01 14:30", true, "2026-03-01T14:30:00Z"},
		{"2026-03-01t14:30:05.25z", false, "2026-03-01T14:30:05.25Z"},
		{"2026-03-01T14:30+02:00", false, "2026-03-01T12:30:00Z"},
	} {
		if got, err := ParseTime(c.text, now, c.end); err != nil || got.UTC().Format(time.RFC3339Nano) != c.want {
			t.Errorf("%q: got %v, %v, want %s", c.text, got, err, c.want)
		}
	}
}

func TestSlipsAreRefused(t *testing.T) {
	for typed, want := range map[string]string{
		"user=alice":                          "not an e-mail address",
		"operation=unwarp":                    "did you mean unwrap?",
		"outcome=denied":                      "allowed refused error",
		"refusal=user_blockd":                 "did you mean user_blocked?",
		"since=03/01/2026":                    "since: \"03/01/2026\" is not a time",
		"since=-1h":                           "not a time",
		"outcome=denied&outcome=error":        "is not a known outcome",
		"actor=@vm":                           "account@host",
		"key_version=0":                       "not the id",
		"client_ip=192.0.2":                   "not an IP address",
		"since=7":                             "not a time",
		"until=2026-02-30":                    "until: ",
		"until=0001-01-01T00:00:00Z":          "not a time",
		"since=1d&until=2d":                   "is not before",
		"operation=\x1b[2Jsomething else too": `"\x1b[2j`,
	} {
		filter, err := url.ParseQuery(typed)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Filter(filter).Query(now); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", filter, err, want)
		}
	}
}

func FuzzParseTime(f *testing.F) {
	for _, text := range []string{"", "65535d", "2026-03-01", "2026-03-01 14:30-07:00", "0001-01-01"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		start, err := ParseTime(text, now, false)
		end, endErr := ParseTime(text, now, true)
		if span := end.Sub(start); (err == nil) != (endErr == nil) || span != 0 && span != 24*time.Hour {
			t.Fatalf("as a start %v, %v; as an end %v, %v", start, err, end, endErr)
		}
		if err == nil && start.IsZero() != (strings.TrimSpace(text) == "") {
			t.Fatalf("got %v", start)
		}
	})
}

// FuzzFilter checks that nothing typed is dropped, which would widen the search.
func FuzzFilter(f *testing.F) {
	f.Add("Alice@example.com", "//doc", "UNWRAP", "refused", "user_blocked", "request_id=0123456789abcdef01234567", "7d", "2026-03-09")
	f.Add("", "\"\xff", "", "", "", " ", "", "")
	f.Fuzz(func(t *testing.T, user, resource, operation, outcome, refusal, id, since, until string) {
		q, err := Filter{
			"user": {user}, "resource": {resource}, "operation": {operation}, "outcome": {outcome},
			"refusal": {refusal}, "request_id": {id}, "since": {since}, "until": {until},
		}.Query(now)
		if err != nil {
			if strings.ContainsAny(err.Error(), "\x1b\n\r") {
				t.Fatalf("the error %q acts on a terminal", err)
			}
			return
		}
		blank := strings.TrimSpace(user+resource+operation+outcome+refusal+id+since) == ""
		if q.Matches(&audit.Record{}) != blank {
			t.Fatalf("got %+v", q)
		}
	})
}
