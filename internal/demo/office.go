package demo

import (
	"fmt"
	"net/http"
	"time"

	"kacls/internal/base/drivefile"
	"kacls/internal/base/httpclient"
	"kacls/internal/core/protocol"
	"kacls/internal/core/takeout"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state"
)

const (
	robbed = "support@example.com"
	// mostDocuments is the limit on mass opening, and reports how many there are to open.
	mostDocuments, reports = 25, 30
)

// proxy stands for a load balancer, which tells the service where its client is.
type proxy struct{ client string }

func (p proxy) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("X-Forwarded-For", p.client)
	return httpclient.Shared().RoundTrip(r)
}

// from returns the tour as a client at another address.
func (t *tour) from(client string) *tour {
	proxied := sandbox.Client{URL: t.client.URL, HTTP: newClient(proxy{client})}
	return &tour{ctx: t.ctx, issuers: t.issuers, client: proxied}
}

func newClient(transport http.RoundTripper) *http.Client {
	return httpclient.New(httpclient.Options{
		Transport: transport,
		Timeout:   30 * time.Second,
		Redirects: httpclient.FollowAny,
	})
}

func report(n int) string { return fmt.Sprintf("//googleapis.com/drive/files/report-%02d", n+1) }

// work gives the console something to show, by real requests.
func (t *tour) work() error {
	fmt.Fprintln(t.out, "\n5. The office goes to work, and a session is stolen.")
	member := func(email string) sandbox.Claims { return t.identity(email, "staff").With("amr", []string{"mfa"}) }
	var wrapped [reports][]byte
	for n := range wrapped {
		body := t.body(member(writer), t.authorization(writer, token.RoleWriter, report(n)))
		reply, err := t.from("192.0.2.10").post("wrap", body.With("key", drivefile.NewKey().Reveal()), "")
		if err != nil {
			return err
		}
		wrapped[n] = reply.WrappedKey
	}
	var last sandbox.Reply
	for _, spell := range []struct {
		user, client string
		first, end   int
		want         protocol.Code
	}{
		{reader, "192.0.2.11", 0, 9, ""},
		{reader, "198.51.100.7", 6, 12, ""},
		{outsider, "192.0.2.12", 10, 17, ""},
		{"legal@example.com", "192.0.2.13", 20, 24, ""},
		{robbed, "192.0.2.14", 0, 3, ""},
		{robbed, "203.0.113.66", 0, mostDocuments, ""},
		{robbed, "203.0.113.66", mostDocuments, reports, protocol.LimitExceeded},
	} {
		for n := spell.first; n < spell.end; n++ {
			body := t.body(member(spell.user), t.authorization(spell.user, token.RoleReader, report(n)))
			var err error
			if last, err = t.from(spell.client).post("unwrap", body.With("wrapped_key", wrapped[n]), spell.want); err != nil {
				return err
			}
		}
	}
	fmt.Fprintf(t.out, "   A thief with the session of %s tries all %d reports, and is stopped after %d:\n     %d %s: %s\n",
		robbed, reports, mostDocuments, last.Status, last.Refusal(), last.Message)

	fmt.Fprintf(t.out, "   %s asks for a takeout of the budget, which waits for another admin.\n", secondAdmin)
	request := takeout.Request{
		Reason: "The auditors ask for the budget", Seconds: int64(time.Hour.Seconds()), MaxKeys: 10, Resources: []string{budget},
	}
	_, err := t.deployment.Grants.Ask(t.ctx, state.Author{Email: secondAdmin}, request, state.Now())
	return err
}
