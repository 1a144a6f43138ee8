package site

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/go-json-experiment/json"

	"kacls/internal/testkit"
)

// Webhook waits for one message. It refuses the messages before that one, since the
// service would pause for 30 seconds after each. Their lines thus come again with it.
type Webhook struct {
	// Config is the configuration that names it.
	Config string

	awaited string
	secret  string
	message atomic.Pointer[string]
}

// NewWebhook writes hook.url and hook.key. A message with a bad signature fails the test.
func (s *Site) NewWebhook(t testing.TB, awaited string) *Webhook {
	t.Helper()
	hook := &Webhook{
		Config:  "notify: {webhooks: [{url_file: hook.url, secret_file: hook.key}]}\n",
		awaited: awaited,
		secret:  rand.Text(),
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(hook.receive(t, r))
	}))
	t.Cleanup(server.Close)
	s.Write(t, "hook.url", server.URL+"/hook")
	s.Write(t, "hook.key", hook.secret)
	return hook
}

func (h *Webhook) receive(t testing.TB, r *http.Request) (status int) {
	// The doctor only looks whether someone answers.
	if r.Method != http.MethodPost {
		return http.StatusOK
	}
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return http.StatusBadRequest
	}
	signature := r.Header.Get("Kacls-Signature")
	if !h.isSigned(body, signature) {
		t.Errorf("the message %s has the signature %q", body, signature)
	}
	var message struct {
		Text string `json:"text"`
	}
	if err := json.Unmarshal(body, &message); err != nil {
		t.Errorf("the message %s: %v", body, err)
	}
	if !strings.Contains(message.Text, h.awaited) {
		return http.StatusServiceUnavailable
	}
	h.message.CompareAndSwap(nil, &message.Text)
	return http.StatusOK
}

func (h *Webhook) isSigned(body []byte, signature string) bool {
	stamp, got, _ := strings.Cut(strings.TrimPrefix(signature, "t="), ",v1=")
	mac := hmac.New(sha256.New, []byte(h.secret))
	fmt.Fprintf(mac, "%s.%s", stamp, body)
	return got == hex.EncodeToString(mac.Sum(nil))
}

// Message waits for the first message that holds the awaited text, and returns it.
func (h *Webhook) Message(t testing.TB) string {
	t.Helper()
	testkit.Eventually(t, "the webhook hears "+h.awaited, func() bool { return h.message.Load() != nil })
	return *h.message.Load()
}
