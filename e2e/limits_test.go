package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/admin/dryrun"
	"kacls/internal/core/protocol"
	"kacls/internal/core/tally"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

// shelf is wrapped keys of different documents.
type shelf [][]byte

func shelved(i int) string { return fmt.Sprint(site.Doc, i) }

func newShelf(t *testing.T, s *site.Site, n int) (blobs shelf) {
	for i := range n {
		blobs = append(blobs, s.Wrap(t, shelved(i), site.DataKey))
	}
	return blobs
}

func (blobs shelf) open(t *testing.T, s *site.Site, user string, i int) sandbox.Reply {
	t.Helper()
	return s.MustPost(t, "unwrap", s.Tokens(user, token.RoleReader, shelved(i)).With("wrapped_key", blobs[i]))
}

func (blobs shelf) wantOpened(t *testing.T, s *site.Site, user string, documents ...int) {
	t.Helper()
	for _, i := range documents {
		site.WantKey(t, blobs.open(t, s, user, i), site.DataKey)
	}
}

func wantPastLimit(t *testing.T, reply sandbox.Reply) {
	t.Helper()
	site.WantRefused(t, reply, http.StatusTooManyRequests, protocol.LimitExceeded)
}

func TestLimitRefusesFurtherDocuments(t *testing.T) {
	t.Parallel()
	const limit = site.WithAdmin + "limits: [{name: mass, resources: 3, per: 1h, action: refuse, when: '!has(authn.archivist)'}]\n"
	s := site.Start(t, limit)
	blobs := newShelf(t, s, 16)
	// Neither a refusal nor a request that the condition leaves out counts.
	site.WantRefused(t, s.Unwrap(t, site.Doc, blobs[0]), http.StatusForbidden, protocol.ResourceMismatch)
	for i := range 5 {
		site.WantAllowed(t, s.MustPost(t, "unwrap", s.Tokens(site.Bob, token.RoleReader, shelved(i)).With("wrapped_key", blobs[i]).
			With("authentication", s.Corp.Sign(s.Corp.Identity(site.Bob).With("archivist", true)))))
		site.WantAllowed(t, s.Send(t, s.AdminCall("privilegedunwrap", sandbox.Body{"resource_name": shelved(i), "wrapped_key": blobs[i]}, nil)))
	}
	blobs.wantOpened(t, s, site.Alice, 0, 0, 0)

	var opened atomic.Int32
	testkit.InParallel(t, 14, func(t *testing.T, i int) {
		if reply := blobs.open(t, s, site.Alice, i+1); reply.Status == http.StatusOK {
			opened.Add(1)
		} else {
			wantPastLimit(t, reply)
		}
	})
	if opened.Load() != 2 {
		t.Errorf("a burst opened %d documents, where there was room for 2", opened.Load())
	}
	s.Server.WaitFor(t, "a user has exceeded a limit")

	s.Server.Kill()
	s.Serve(t)
	reply := blobs.open(t, s, site.Alice, 15)
	if wantPastLimit(t, reply); s.Record(t, reply).Limit != "mass" {
		t.Errorf("the record is %+v", s.Record(t, reply))
	}
	blobs.wantOpened(t, s, site.Alice, 0)
	blobs.wantOpened(t, s, site.Bob, 10, 11, 12)
	s.Wrap(t, site.Doc, site.DataKey)

	s.Server.Stop(t)
	if met, err := s.Open(t).Store.Recent(t.Context(), auditlog.Query{Operations: []protocol.Operation{protocol.LimitMet}}, auditlog.Position{}, 9); err != nil || len(met) != 1 || met[0].User != site.Alice || met[0].Limit != "mass" {
		t.Errorf("limits met: %+v, %v", met, err)
	}

	s.RunSays(t, "mass: went past 3 documents", "audit", "search", "--operation", "limit.met")

	replay := func(limits string) (report dryrun.Report) {
		s.Write(t, "candidate.yaml", s.Config(s.URL)+limits)
		testkit.Check(t, json.Unmarshal([]byte(s.Run(t, "policy", "replay", "candidate.yaml", "--json")), &report))
		return report
	}
	if same := replay(limit); len(same.Limits) != 1 || same.Limits[0].Count != 13 || same.NewlyAllowed != same.NewlyRefused {
		t.Errorf("the same limit gives %+v", same)
	}
	other := replay(site.WithAdmin + "limits: [{name: many, resources: 7, per: 1h, action: alert}]\n")
	if len(other.Limits) != 2 || other.Limits[1].User != site.Bob || other.Limits[1].Count != 1 || other.NewlyAllowed != 13 {
		t.Errorf("another limit gives %+v", other)
	}
	s.RunSays(t, "many   alert   "+site.Bob, "policy", "replay", "candidate.yaml")
}

func TestLimitCountsMessagesAndDelegates(t *testing.T) {
	t.Parallel()
	s := site.Start(t, site.WithAdmin+"limits: [{name: mass, resources: 2, per: 1h, action: refuse}]\n")
	calls := s.GoodCalls(t)
	// They have one message_id, and different ciphertexts.
	first, second := calls["privatekeydecrypt"], s.GoodCalls(t)["privatekeydecrypt"]
	site.WantRefused(t, s.Send(t, first.WithField("encrypted_data_encryption_key", make([]byte, 256))), http.StatusBadRequest, protocol.DecryptionFailed)
	s.WantAnswered(t, first)
	s.WantAnswered(t, first.Edited(nil, site.Edits{"message_id": "<2@example.com>"}, nil))
	s.WantAnswered(t, second)
	wantPastLimit(t, s.Send(t, s.GoodCalls(t)["privatekeydecrypt"]))
	s.WantAnswered(t, calls["privatekeysign"])

	delegated := s.WantAnswered(t, calls["delegate"])
	body := calls["unwrap"].Edited(nil, site.Edits{"delegated_to": site.Kiosk}, nil).Body()
	wantPastLimit(t, s.MustPost(t, "unwrap", body.With("authentication", delegated.DelegatedToken)))
}

func TestLimitBlocksAtEveryReplicaUntilLifted(t *testing.T) {
	t.Parallel()
	replicas := site.NewReplicas(t, site.New(t), 2, site.DatabaseConfig(database.Empty(t))+"limits: [{name: mass, resources: 2, per: 1h, action: block}]\n")
	a, b := replicas[0].Site, replicas[1].Site
	a.Run(t, "keys", "init")
	site.ServeTogether(t, replicas)
	blobs := newShelf(t, a, 5)

	// Neither replica alone sees too many. The third is refused if b has heard of the others by then.
	blobs.wantOpened(t, a, site.Alice, 0, 1)
	blobs.open(t, b, site.Alice, 2)
	for _, r := range []*site.Site{a, b} {
		testkit.Eventually(t, "the user is blocked", func() bool { return blobs.open(t, r, site.Alice, 1).Status == http.StatusForbidden })
	}
	list := a.Run(t, "block", "list")
	site.WantSaid(t, list, "went past the limit mass of 2 documents or messages in 1h")
	site.WantSaid(t, list, "kacls-service@")

	a.Run(t, "block", "remove", "--user", site.Alice)
	for _, r := range []*site.Site{a, b} {
		testkit.Eventually(t, "the user opens a new document", func() bool { return blobs.open(t, r, site.Alice, 3).Status == http.StatusOK })
	}
	b.Server.Stop(t)
	b.Serve(t)
	blobs.wantOpened(t, b, site.Alice, 4)
	wantPastLimit(t, blobs.open(t, b, site.Alice, 0))
}

func TestLimitAddedByAReloadCountsThePast(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	blobs := newShelf(t, s, 2)
	blobs.wantOpened(t, s, site.Alice, 0)
	s.Configure(t, "limits: [{name: mass, resources: 1, per: 1h, action: refuse}]\n")
	s.HangUp(t)
	// Once Bob's limit is acted on, the log has been read.
	blobs.wantOpened(t, s, site.Bob, 0)
	wantPastLimit(t, blobs.open(t, s, site.Bob, 1))
	s.Server.WaitFor(t, "a user has exceeded a limit")
	wantPastLimit(t, blobs.open(t, s, site.Alice, 1))
}

func TestLimitCountsNoRequestThatFailed(t *testing.T) {
	t.Parallel()
	withFaultySite(t, func(t *testing.T, f *faultySite) {
		settings := *f.service.Settings()
		settings.Openings = tally.Limits{{Name: "mass", Resources: 1, Per: time.Hour, Action: tally.Refuse}}
		f.service.Configure(&settings)
		blobs := newShelf(t, f.Site, 2)
		f.flushFails.Store(true)
		site.WantUnavailable(t, blobs.open(t, f.Site, site.Alice, 0), protocol.AuditUnavailable)
		f.flushFails.Store(false)
		blobs.wantOpened(t, f.Site, site.Alice, 1)
		wantPastLimit(t, blobs.open(t, f.Site, site.Alice, 0))
	})
}

// A record lacks a claim that is too large or secret, or that its replica had not been told to keep.
func TestLimitBlocksNobodyForAClaimThatWasNotRecorded(t *testing.T) {
	t.Parallel()
	replicas := site.NewReplicas(t, site.New(t), 2, site.DatabaseConfig(database.Empty(t))+
		"limits: [{name: mass, resources: 2, per: 1h, action: block, when: '!has(authn.archive_token)'}]\n")
	a, b := replicas[0].Site, replicas[1].Site
	a.Run(t, "keys", "init")
	site.ServeTogether(t, replicas)
	blobs := newShelf(t, a, 3)
	for i := range blobs {
		site.WantAllowed(t, a.MustPost(t, "unwrap", a.Tokens(site.Alice, token.RoleReader, shelved(i)).With("wrapped_key", blobs[i]).
			With("authentication", a.Corp.Sign(a.Corp.Identity(site.Alice).With("archive_token", true)))))
	}
	// Once Bob is blocked, the log has been read. A stop acts on whatever else is due.
	blobs.wantOpened(t, a, site.Bob, 0, 1)
	blobs.open(t, b, site.Bob, 2)
	testkit.Eventually(t, "Bob is blocked", func() bool { return blobs.open(t, b, site.Bob, 1).Status == http.StatusForbidden })
	b.Server.Stop(t)
	if list := a.Run(t, "block", "list"); strings.Contains(list, site.Alice) {
		t.Errorf("a user whom the limit leaves out is blocked:\n%s", list)
	}
}
