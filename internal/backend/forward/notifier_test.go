package forward

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/backend/folder"
	"kacls/internal/base/address"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/testkit"
	"kacls/internal/testkit/statetest"
)

// chat is a log, and a webhook that is told of it.
type chat struct {
	*testing.T
	store folder.Store
	home  *statetest.Home
	log   *audit.Log
	hook  Webhook
	now   time.Time

	mu       sync.Mutex
	status   int
	messages []string
}

func newChat(t *testing.T) *chat {
	c := &chat{T: t, store: folder.New(t.TempDir()), now: time.Now(), status: http.StatusOK}
	c.home = statetest.NewHome(c.store)
	c.log = audit.NewLog(c.store.NewSink(), func() secret.Bytes { return secret.New(make([]byte, 32)) }, slog.New(slog.DiscardHandler))
	t.Cleanup(func() { check(t, c.log.Close()) })
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var body struct {
			Text string `json:"text"`
		}
		if err := json.UnmarshalRead(r.Body, &body, json.RejectUnknownMembers(true)); err != nil {
			t.Error(err)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.messages = append(c.messages, body.Text)
		w.WriteHeader(c.status)
	}))
	t.Cleanup(server.Close)
	c.hook = Webhook{URL: secret.New([]byte(server.URL))}
	return c
}

func (c *chat) notifier() *Notifier {
	return NewNotifier(follower(c.store), c.home.Gate(), "webhook", "test")
}

func (c *chat) record(n int, op protocol.Operation, user address.Email) {
	var writers sync.WaitGroup
	for range n {
		writers.Go(func() {
			if err := c.log.Append(audit.Record{Time: c.now, Operation: op, Outcome: audit.Allowed, User: user}); err != nil {
				c.Error(err)
			}
		})
	}
	writers.Wait()
}

// run steps through some seconds in which the webhook answers with status.
func (c *chat) run(n *Notifier, seconds, status int) (messages []string, err error) {
	c.mu.Lock()
	c.status, c.messages = status, nil
	c.mu.Unlock()
	for range seconds {
		c.now = c.now.Add(time.Second)
		err = n.Step(c.Context(), c.hook, c.now)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.messages, err
}

// wantTold checks for one message with each of texts, or for none.
func (c *chat) wantTold(n *Notifier, seconds int, texts ...string) {
	c.Helper()
	messages, err := c.run(n, seconds, http.StatusOK)
	if check(c.T, err); len(messages) != min(1, len(texts)) {
		c.Fatalf("got %q, want %q", messages, texts)
	}
	for _, text := range texts {
		if !strings.Contains(messages[0], text) {
			c.Fatalf("%q is not in\n%s", text, messages[0])
		}
	}
}

func TestFloodIsOneMessageAndHidesNothing(t *testing.T) {
	t.Parallel()
	c := newChat(t)
	n := c.notifier()
	c.record(1, protocol.KeysDestroy, "")
	c.now = c.now.Add(time.Hour)
	c.wantTold(n, 3)
	for range 3 {
		c.record(1000, protocol.LimitMet, "ann@example.com")
		c.wantTold(n, 1)
	}
	c.record(1, protocol.KeysDisable, "")
	c.record(1, protocol.Unwrap, "bob@example.com")
	c.wantTold(n, 2, "A limit was exceeded: ann[at]example[.]com", "A limit was exceeded: 2995 more", "A key version was disabled")
	c.record(1, protocol.BlockAdd, "ann@example.com")
	c.wantTold(n, 25)
	c.wantTold(n, 60, "A block was added")
}

func TestOnlyTheStartOfPrivilegedUseIsTold(t *testing.T) {
	t.Parallel()
	c := newChat(t)
	n := c.notifier()
	c.record(20, protocol.PrivilegedUnwrap, "ann@example.com")
	c.wantTold(n, 3, "Privileged use began (privilegedunwrap): ann")
	for range 3 {
		c.now = c.now.Add(pause / 2)
		c.record(1, protocol.PrivilegedUnwrap, "ann@example.com")
		check(t, c.log.Append(audit.Record{Time: c.now, Operation: protocol.PrivilegedUnwrap, Outcome: audit.Refused, User: "cy@example.com"}))
		c.wantTold(n, 3)
	}
	c.record(1, protocol.PrivilegedUnwrap, "bob@example.com")
	c.wantTold(n, 3, "bob")
	c.now = c.now.Add(pause)
	c.record(1, protocol.PrivilegedUnwrap, "ann@example.com")
	c.wantTold(n, 3, "ann")
}

func TestMessageOutlastsAnOutageAndItsReplica(t *testing.T) {
	t.Parallel()
	c := newChat(t)
	first, second := c.notifier(), c.notifier()
	c.record(1, protocol.KeysRotate, "")
	if tries, err := c.run(first, 60, http.StatusTooManyRequests); len(tries) != 5 || err == nil {
		t.Fatalf("%d tries in a minute, and then %v", len(tries), err)
	}
	c.wantTold(second, 3)
	check(t, first.Release(t.Context()))
	c.wantTold(second, 3, "The key was rotated")
	check(t, second.Release(t.Context()))
	c.wantTold(first, 200)
}

func TestUsersTextMentionsNobodyAndLinksNowhere(t *testing.T) {
	active := regexp.MustCompile("[<>@&*`~#|()!\n\r\u2028\u202e。．]|[.:][^ ;\\]]")
	for _, text := range []string{
		"<users/all> <!channel> <@U123> @here #general", "<https://a.example|here> [here](https://a.example) a.(b)", "www.a.example a。example a．example 192.0.2.1",
		"mailto:a &lt;!here&gt; :smile:", "a\nKey service\r\u2028\u202e *b* `c` ~d~", "\xff" + strings.Repeat("é.", 5000),
	} {
		var d digest
		d.add(&audit.Record{
			Time: time.Now(), Operation: protocol.BlockAdd, Outcome: audit.Allowed,
			User: address.Email(text), Actor: address.Email(text), ResourceName: text, Reason: text, Detail: text, Limit: text,
		})
		_, shown, _ := strings.Cut(d.text("test"), "A block was added: ")
		if found := active.FindString(shown); found != "" || shown == "" || len(shown) > 2000 {
			t.Errorf("%q is left in %s", found, shown)
		}
	}
	if got := defang("Zoë's 事件 no. 7: done"); got != "Zoë's 事件 no. 7: done" {
		t.Errorf("plain text became %q", got)
	}
}

func TestErrorsHoldNoPartOfTheURL(t *testing.T) {
	t.Parallel()
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/moved":
			http.Redirect(w, r, "/elsewhere?token=hush", http.StatusTemporaryRedirect)
		case "/elsewhere":
			t.Error("a redirect was followed")
		case "/garbled":
			conn, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(conn, r.URL.RawQuery+"\r\n\r\n")
			_ = conn.Close()
		default:
			http.Error(w, "no "+r.URL.RawQuery, http.StatusNotFound)
		}
	})
	plain, secured := httptest.NewServer(handler), httptest.NewTLSServer(handler)
	defer plain.Close()
	defer secured.Close()
	for url, want := range map[string]string{
		plain.URL + "/moved": "redirect", plain.URL + "/gone": "status 404", plain.URL + "/garbled": "without an answer", plain.URL + "/%zz": "not a web address",
		secured.URL: "not trusted", "http://" + testkit.FreeAddress(t): "cannot be reached",
	} {
		said := fmt.Sprint(Webhook{URL: secret.New([]byte(url + "?token=hush"))}.Post(t.Context(), "text", time.Now()))
		if !strings.Contains(said, want) || strings.Contains(said, "hush") || strings.Contains(said, "127.0.0.1") {
			t.Errorf("%s gives %q, want %q", url, said, want)
		}
	}
}
