package e2e

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/go-json-experiment/json"

	"kacls/internal/core/protocol"
	"kacls/internal/demo/sandbox"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

const (
	financeLabel = `labels:
  - {name: finance, when: 'claim_has(authn, "groups", "finance")'}
`
	financeRule = `perimeters:
  - name: finance-only
    operations: [wrap, unwrap, privilegedunwrap]
    when: '"finance" in labels && peer == ""'
    require: claim_has(authn, "groups", "finance")
`
)

var inFinance = site.Edits{"groups": "finance"}

// retired returns the configuration of labels that no new key gets.
func retired(names ...string) string {
	text := "labels:\n"
	for _, name := range names {
		text += fmt.Sprintf("  - {name: %q, when: 'false'}\n", name)
	}
	return text
}

func wantLabels(t *testing.T, s *site.Site, reply sandbox.Reply, want ...string) {
	t.Helper()
	if got := s.Record(t, reply); !slices.Equal(got.Labels, want) {
		t.Errorf("%s has the labels %q, want %q", got.Operation, got.Labels, want)
	}
}

// wantKeptInFinance checks that blob opens for that group alone.
func wantKeptInFinance(t *testing.T, s *site.Site, unwrap site.Call, blob []byte) {
	t.Helper()
	unwrap = unwrap.WithField("wrapped_key", blob)
	wantLabels(t, s, s.WantAnswered(t, unwrap.Edited(inFinance, nil, nil)), "finance")
	site.WantRefused(t, s.Send(t, unwrap.Edited(site.Edits{"groups": []string{"finance-interns"}}, nil, site.Edits{"labels": []string{}})), http.StatusForbidden, protocol.PerimeterDenied)
}

func TestLabelsFollowTheKey(t *testing.T) {
	t.Parallel()
	s, next := site.New(t), site.New(t)
	key := `{"key":"` + base64.StdEncoding.EncodeToString(site.DataKey) + `"`
	vendor := site.NewOtherService(t, s, "vendor", map[string]http.HandlerFunc{
		"plain": site.Answering(200, key+"}"), "odd": site.Answering(200, key+`,"labels":["finance","a b"]}`), "text": site.Answering(200, key+`,"labels":"finance"}`),
	})
	var many strings.Builder
	for i := range 5 {
		fmt.Fprintf(&many, "  - {name: l%d%s, when: has(authn.many)}\n", i, strings.Repeat("x", 50))
	}
	s.Start(t, site.WithAdmin+financeLabel+many.String()+financeRule+site.MigrationConfig([]string{vendor.URL}, []string{next.URL}))
	// The label is no longer given out there, and still binds the keys that have it.
	next.Start(t, site.WithAdmin+retired("finance")+financeRule+site.MigrationConfig([]string{s.URL}, nil))
	calls := s.GoodCalls(t)

	wrapped := s.WantAnswered(t, calls["wrap"].Edited(inFinance, nil, nil))
	wantLabels(t, s, wrapped, "finance")
	blob := wrapped.WrappedKey
	wantKeptInFinance(t, s, calls["unwrap"], blob)
	wantKeptInFinance(t, s, calls["privilegedunwrap"], blob)
	s.WantAnswered(t, calls["digest"].WithField("wrapped_key", blob))

	t.Run("others' keys have none, and the earlier format", func(t *testing.T) {
		for _, method := range []string{"wrap", "privilegedwrap"} {
			reply := s.WantAnswered(t, calls[method].WithField("labels", []string{"finance"}))
			if wantLabels(t, s, reply); reply.WrappedKey[0] != 1 || blob[0] != 2 {
				t.Errorf("%s gives the format %d, and %d with a label", method, reply.WrappedKey[0], blob[0])
			}
			wantLabels(t, s, s.WantAnswered(t, calls["unwrap"].Edited(inFinance, nil, site.Edits{"wrapped_key": reply.WrappedKey})))
		}
	})
	t.Run("an import is labelled by its admin", func(t *testing.T) {
		wantKeptInFinance(t, s, calls["unwrap"], s.WantAnswered(t, calls["privilegedwrap"].Edited(inFinance, nil, nil)).WrappedKey)
	})
	t.Run("a delegate counts as the user", func(t *testing.T) {
		by := func(method string, user site.Edits) site.Call {
			c := calls[method].Edited(nil, site.Edits{"delegated_to": site.Kiosk}, site.Edits{"authentication": s.WantAnswered(t, calls["delegate"].Edited(user, nil, nil)).DelegatedToken})
			c.Authn = nil
			return c
		}
		wantKeptInFinance(t, s, calls["unwrap"], s.WantAnswered(t, by("wrap", inFinance)).WrappedKey)
		site.WantRefused(t, s.Send(t, by("unwrap", nil).WithField("wrapped_key", blob)), http.StatusForbidden, protocol.PerimeterDenied)
	})
	t.Run("no wrap without its labels", func(t *testing.T) {
		for _, method := range []string{"wrap", "privilegedwrap"} {
			s.WantCallsRefused(t, calls, []site.RefusedCall{
				{Method: method, Authn: site.Edits{"hasgroups": true}, Code: protocol.PerimeterError, Says: "labels.finance"},
				{Method: method, Authn: site.Edits{"many": true}, Code: protocol.FieldTooLarge, Says: "5 labels"},
			})
		}
	})
	t.Run("rewrap", func(t *testing.T) {
		wantKeptInFinance(t, s, calls["unwrap"], s.WantAnswered(t, calls["rewrap"].WithField("wrapped_key", blob)).WrappedKey)
	})
	t.Run("migration", func(t *testing.T) {
		moved := next.Send(t, site.RewrapCall(next, s.URL, site.Doc, blob))
		if wantLabels(t, next, moved, "finance"); !bytes.Equal(moved.ResourceKeyHash, site.KeyHash(site.DataKey, site.Doc, "")) {
			t.Fatalf("got %s", moved.Text)
		}
		wantKeptInFinance(t, next, next.GoodCalls(t)["unwrap"], moved.WrappedKey)

		site.WantKey(t, s.Unwrap(t, site.Doc, s.Send(t, site.RewrapCall(s, vendor.URL, site.Doc, "plain")).WrappedKey), site.DataKey)
		for _, theirs := range []string{"odd", "text"} {
			site.WantUnavailable(t, s.Send(t, site.RewrapCall(s, vendor.URL, site.Doc, theirs)), protocol.PeerUnavailable)
		}
	})
}

func TestRenamedLabelFreesNoKey(t *testing.T) {
	t.Parallel()
	const warning = "label finance removed from labels"
	s := site.Start(t, site.WithAdmin+financeLabel+financeRule)
	calls := s.GoodCalls(t)
	blob := s.WantAnswered(t, calls["wrap"].Edited(inFinance, nil, nil)).WrappedKey
	if s.HangUp(t); strings.Contains(s.Server.Output(), warning) {
		t.Errorf("nothing changed, and the log has %s", s.Server.Output())
	}
	s.Configure(t, strings.NewReplacer("name: finance,", "name: money,", `"finance" in`, `"money" in`).Replace(financeLabel+financeRule))
	s.HangUp(t)
	site.WantSaid(t, s.Server.Output(), warning)
	site.WantSaid(t, s.Server.Output(), "the audit log shows 1 document.")
	site.WantRefused(t, s.Unwrap(t, site.Doc, blob), http.StatusForbidden, protocol.PerimeterError)
}

func TestLabelledKeysStayReadable(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Thaw(t, "format1")
	text, err := os.ReadFile("testdata/labels2/expected.json")
	testkit.Check(t, err)
	var samples []struct {
		site.SampleDataKey
		Labels []string `json:"labels"`
	}
	testkit.Check(t, json.Unmarshal(text, &samples))
	if len(samples) != 2 {
		t.Fatalf("got %d samples", len(samples))
	}
	s.Configure(t, retired(slices.Concat(samples[0].Labels, samples[1].Labels)...))
	s.Serve(t)
	for _, want := range samples {
		reply := s.Unwrap(t, want.ResourceName, want.Blob)
		site.WantKey(t, reply, want.Key)
		wantLabels(t, s, reply, want.Labels...)
		if got := s.Record(t, reply); got.PerimeterID != want.PerimeterID {
			t.Errorf("%s has the perimeter %q", want.Name, got.PerimeterID)
		}
		s.Write(t, "keys.txt", base64.StdEncoding.EncodeToString(want.Blob))
		s.RunSays(t, `"labels":["`+strings.Join(want.Labels, `","`)+`"]`, "recover", "--backup", "backup.age", "--identity", "identity.txt", "--input", "keys.txt")
	}
}
