package e2e

import (
	"net/http"
	"strings"
	"testing"

	"kacls/internal/core/blocks"
	"kacls/internal/core/protocol"
	"kacls/internal/testkit/site"
)

func TestBlocksByAnyName(t *testing.T) {
	t.Parallel()
	const (
		files                = "//googleapis.com/drive/files/"
		byID, byLink, stored = "1aaaaaaaaaaaaaaaaaaaaaaaaaaaaa-_a", "1bbbbbbbbbbbbbbbbbbbbbbbbbbbbb", "1ccccccccccccccccccccccccccccc"
	)
	s := site.New(t)
	s.Configure(t, "    email_claim: upn\n"+site.WithAdmin)
	s.Run(t, "keys", "init")
	// As an earlier release kept a bare id.
	site.Block(t, s.Open(t), blocks.Target{Resource: stored})
	s.Run(t, "block", "add", "--user", "al@corp.example", "--resource", byID, "--resource", "https://docs.google.com/document/d/"+byLink+"/edit")
	s.Serve(t)
	calls := s.GoodCalls(t)

	for _, method := range []string{"unwrap", "delegate", "privatekeysign", "privilegedunwrap"} {
		c := calls[method]
		s.WantAnswered(t, c.Edited(site.Edits{"google_email": c.Authn["email"], "email": "other@corp.example"}, nil, nil))
		site.WantRefused(t, s.Send(t, c.Edited(site.Edits{"google_email": c.Authn["email"], "email": "AL@corp.example"}, nil, nil)), http.StatusForbidden, protocol.UserBlocked)
	}
	const gus = "gus@partner.example"
	guest := site.Case{User: gus, Provider: s.Visitors, Authn: site.Edits{"google_email": gus, "upn": "al@corp.example"}}
	site.WantRefused(t, s.MustPost(t, "wrap", guest.Request(s).With("key", site.DataKey)), http.StatusForbidden, protocol.UserBlocked)

	wrap := func(id string) site.Call {
		return calls["wrap"].Edited(nil, site.Edits{"resource_name": files + id}, nil)
	}
	for _, id := range []string{byID, byLink, stored} {
		reply := s.Send(t, wrap(id))
		site.WantRefused(t, reply, http.StatusForbidden, protocol.ResourceBlocked)
		if found := s.Run(t, "audit", "search", "--json", "--resource", "https://drive.google.com/open?id="+id); !strings.Contains(found, reply.RequestID()) || !strings.Contains(found, "block.add") {
			t.Errorf("a search by link finds %s", found)
		}
	}
	s.RunFails(t, "does not name one Drive file", "block", "add", "--resource", "https://drive.google.com/drive/folders/"+byID)
	s.Run(t, "block", "remove", "--user", "al@corp.example", "--resource", files+byID, "--resource", byLink, "--resource", stored)
	s.RunSays(t, "Nothing is blocked", "block", "list")
}
