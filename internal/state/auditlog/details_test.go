package auditlog_test

import (
	"testing"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

func TestActorIsFoundByEachName(t *testing.T) {
	sudo := audit.Record{Operator: "root@vm", SudoUser: "dana"}
	directory := audit.Record{Operator: "root@vm", SudoUser: "dana@corp.example"}
	console := audit.Record{Actor: "dana@example.com"}
	for _, c := range []struct {
		record audit.Record
		name   string
		found  bool
	}{
		{sudo, "dana", true},
		{sudo, "Dana@VM", true},
		{sudo, "root", true},
		{sudo, "root@vm", true},
		{sudo, "dana@other", false},
		{sudo, "dan", false},
		{sudo, "vm", false},
		{directory, "dana@corp.example", true},
		{directory, "dana@corp.example@vm", true},
		{console, "dana@example.com", true},
		{console, "dana", true},
		{console, "dana@vm", false},
		{audit.Record{User: "dana@example.com"}, "dana", false},
	} {
		query := auditlog.Query{Details: auditlog.Details{Actors: []string{c.name}}}
		if got := query.Matches(&c.record); got != c.found {
			t.Errorf("%q in %+v: got %v", c.name, c.record, got)
		}
	}
}
