package rulecheck_test

import (
	"strings"
	"testing"

	"kacls/internal/app/rulecheck"
)

func TestMistakesAreFoundAtCompileTime(t *testing.T) {
	for source, want := range map[string]string{
		`user ==`:                              "Syntax error",
		`app == drive`:                         "put text in quotes",
		`user`:                                 "the result is a string",
		`guest == "true"`:                      "no matching overload",
		`in_network(client_ip, "10.0.0.0/33")`: "is not a network",
		`in_network(client_ip, ["::ffff:10.0.0.0/104"])`: "is not a network",
		`in_domain(user, ["a.example", "*.example"])`:    "not a domain",
		`user != "Root@example.com"`:                     `write "root@example.com"`,
		`"Root@example.com" != user`:                     `write "root@example.com"`,
		`!(user in ["a@a.example", "B@a.example"])`:      `write "b@a.example"`,
		`!user.endsWith("@Example.net")`:                 `write "@example.net"`,
		`email_domain(user) != "Example.net"`:            `write "example.net"`,
		`now.getHours("Europe/Pariss") < 18`:             "is not a time zone",
		`operation in ["wrap", "takeout_unwrap"]`:        `"takeout_unwrap" can never match`,
		`now < timestamp("tomorrow")`:                    "invalid timestamp",
		`now - duration("1 day") < now`:                  "invalid duration",
		`user.matches("(")`:                              "invalid matches",
	} {
		if _, err := rulecheck.Compile(source); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s: got %v, want one line with %q", source, err, want)
		}
	}
}
