package e2e

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"kacls/internal/app/activity"
	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

func TestKeysListCountsDocuments(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	s.Run(t, "keys", "rotate")
	d := s.Open(t)
	// Each document twice: 1,000 under the first version, and 6,000 under the second.
	var writers sync.WaitGroup
	for w := range 1000 {
		writers.Go(func() {
			for i := range 14 {
				r := audit.Record{Operation: protocol.Unwrap, ResourceName: fmt.Sprint("//doc", w, "-", i/2), KeyVersion: envelope.VersionID(min(i/2+1, 2))}
				if err := d.Record(r); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	testkit.Check(t, d.Record(audit.Record{Operation: protocol.Unwrap, Outcome: audit.Refused, ResourceName: "//another", KeyVersion: 1}))
	want := func(when string) {
		t.Helper()
		v := s.KeyVersions(t)
		if many := v[1].Documents; v[0].Documents != (activity.Documents{Count: 1000}) || !many.Estimated || many.Count < 5700 || many.Count > 6300 {
			t.Errorf("%s: got %+v", when, v)
		}
	}
	want("before any service has counted")
	s.Write(t, "data/census.json", "damaged")
	s.Serve(t)
	testkit.Eventually(t, "the service stores its count", func() bool { return strings.Contains(s.ContentOf(t, "data/census.json"), "versions") })
	s.Server.Stop(t)
	for _, file := range s.AuditFiles(t) {
		testkit.Check(t, os.Remove(file))
	}
	want("with the records gone")
	s.RunSays(t, "about ", "keys", "list")

	// A script is not asked.
	s.RunSays(t, "is known to protect: 1000. Last use: none recorded.\nKey version 1 is disabled.", "keys", "disable", "1")
	s.Run(t, "keys", "enable", "1")
	if v := answer[activity.KeyVersion](t, s, "keys disable 1"); v.State != "disabled" || v.Count != 1000 {
		t.Errorf("got %+v", v)
	}
}
