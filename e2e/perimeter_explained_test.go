package e2e

import (
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"kacls/internal/admin/doctor"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit/site"
)

func TestRulesExplainThemselves(t *testing.T) {
	t.Parallel()
	const require = `!claim_has(authn, "groups", "interns") && !has(authn.note) && !has(authn.id_token)`
	c := site.StartConsole(t, site.ConsoleSettings{Console: ", require: has(authn.factors)", Rest: `perimeters:
  - {name: no-interns, when: 'app == "drive" && labels == []', require: '` + require + `'}
  - {name: never, when: operation == "privilegedunwrap", require: "false"}
`})
	admin, blob := c.SignedIn(t, site.Admin), c.Wrap(t, site.Doc, site.DataKey)
	unwrap := func(claims site.Edits, code protocol.Code) (sandbox.Reply, auditlog.Entry) {
		reply := c.MustPost(t, "unwrap", site.Case{Authn: claims}.Request(c.Site).With("wrapped_key", blob))
		site.WantRefused(t, reply, http.StatusForbidden, code)
		return reply, c.Record(t, reply)
	}

	t.Run("a refusal has the expression and the values", func(t *testing.T) {
		reply, record := unwrap(site.Edits{"groups": []string{"<b>", "interns"}, "id_token": "hunter2"}, protocol.PerimeterDenied)
		want := &audit.Evidence{When: `app == "drive" && labels == []`, Require: require, Values: []audit.Reading{
			{Name: "app", Value: `"drive"`}, {Name: "labels", Value: "[]"},
			{Name: "authn.groups", Value: `["<b>","interns"]`}, {Name: "authn.id_token", Value: "not recorded"}, {Name: "authn.note", Value: "absent"},
		}}
		if !reflect.DeepEqual(record.Evidence, want) || strings.Contains(string(reply.Text), "claim_has") {
			t.Errorf("got %+v and the reply %s", record.Evidence, reply.Text)
		}
		page := admin.Get(t, "/audit?request_id="+reply.RequestID()).Want(t, http.StatusOK, require, `["<b>","interns"]`)
		if strings.Contains(page.Body, `"<b>`) || strings.Contains(page.Body, "hunter2") {
			t.Errorf("got %s", page.Body)
		}
		if _, record = unwrap(site.Edits{"note": strings.Repeat("é", 2000)}, protocol.PerimeterDenied); len(record.Evidence.Values[4].Value) > 300 {
			t.Errorf("a long claim gives %+v", record.Evidence)
		}
	})

	t.Run("a group overage", func(t *testing.T) {
		_, record := unwrap(site.Edits{"_claim_names": map[string]string{"groups": "src1"}}, protocol.PerimeterError)
		if !strings.Contains(record.Detail, "overage") || !strings.Contains(record.Evidence.Values[2].Value, "overage") || !strings.Contains(string(record.Claims.Authn.Values), "_claim_names") {
			t.Errorf("got the record %+v with %+v", record.Record, record.Evidence)
		}
	})

	t.Run("the console's condition", func(t *testing.T) {
		c.Stranger().SignIn(t, site.Auditor).Want(t, http.StatusForbidden)
		records := c.Found(t, auditlog.Query{Operations: []protocol.Operation{protocol.ConsoleSignIn}, Outcomes: []audit.Outcome{audit.Refused}})
		if want := (&audit.Evidence{Require: "has(authn.factors)", Values: []audit.Reading{{Name: "authn.factors", Value: "absent"}}}); len(records) != 1 || !reflect.DeepEqual(records[0].Evidence, want) {
			t.Errorf("got %+v", records)
		}
	})

	t.Run("a rule that never applies is reported everywhere", func(t *testing.T) {
		const key = "perimeters[1].when"
		c.Server.WaitFor(t, key)
		admin.Get(t, "/rules").Want(t, http.StatusOK, key)
		if found := c.Examine(t, nil); !slices.ContainsFunc(found, func(f doctor.Finding) bool { return f.Status == doctor.Fault && strings.Contains(f.Message, key) }) {
			t.Errorf("the doctor finds %+v", found)
		}
		c.Write(t, "cases.yaml", "cases: [{user: "+site.Alice+", identity_provider: corp, expect: allowed}]")
		c.RunFails(t, key, "policy", "test", "cases.yaml")
	})
}
