package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/app/evidence"
	"kacls/internal/app/tenant"
	"kacls/internal/base/drivefile"
	"kacls/internal/base/secret"
	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
)

const (
	writer   = "writer@example.com"
	reader   = "reader@example.com"
	outsider = "sales@example.com"

	budget   = "//googleapis.com/drive/files/budget"
	menu     = "//googleapis.com/drive/files/canteen-menu"
	document = "Next year's budget: 4.2 million, and not a word to sales."
)

type tour struct {
	ctx        context.Context
	out        io.Writer
	issuers    *sandbox.Sandbox
	deployment *tenant.Tenant
	client     sandbox.Client

	// What Google would store.
	file       bytes.Buffer
	wrappedKey []byte

	requests []string
}

func (t *tour) run() error {
	for _, step := range []func() error{t.save, t.open, t.refusals, t.showLog} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (t *tour) identity(email, group string) sandbox.Claims {
	return t.issuers.Corp.Identity(email).With("groups", []string{group})
}

func (t *tour) authorization(email string, role token.Role, resource string) sandbox.Claims {
	return t.issuers.Drive.Authorization(t.client.URL, email, role, resource)
}

func (t *tour) body(who, authorization sandbox.Claims) sandbox.Body {
	return sandbox.Body{"authentication": t.issuers.Corp.Sign(who), "authorization": t.issuers.Drive.Sign(authorization), "reason": "demo"}
}

// post fails unless the reply has the wanted refusal, or none if that is empty.
func (t *tour) post(method string, body sandbox.Body, want protocol.Code) (sandbox.Reply, error) {
	reply, err := t.client.Post(t.ctx, method, body)
	if err != nil {
		return reply, err
	}
	t.requests = append(t.requests, reply.RequestID())
	if reply.Refusal() != want || (reply.Status == http.StatusOK) != (want == "") {
		return reply, fmt.Errorf("%s answered %d %q, and the refusal expected was %q", method, reply.Status, reply.Message, want)
	}
	return reply, nil
}

func (t *tour) save() error {
	fmt.Fprintf(t.out, "\n1. %s, who is in the group finance, saves a document.\n", writer)
	key := drivefile.NewKey()
	if err := drivefile.Encrypt(t.ctx, &t.file, strings.NewReader(document), key); err != nil {
		return err
	}
	body := t.body(t.identity(writer, "finance"), t.authorization(writer, token.RoleWriter, budget))
	reply, err := t.post("wrap", body.With("key", key.Reveal()), "")
	if err != nil {
		return err
	}
	t.wrappedKey = reply.WrappedKey
	fmt.Fprintf(t.out, "   The browser encrypts it with a new data encryption key (DEK), in Drive's format.\n   The service wraps (encrypts) that key with the label finance.\n"+
		"   Google stores %d bytes of ciphertext and a wrapped key of %d bytes, and can read neither.\n", t.file.Len(), len(t.wrappedKey))
	return nil
}

func (t *tour) open() error {
	fmt.Fprintf(t.out, "\n2. %s opens it.\n", reader)
	body := t.body(t.identity(reader, "finance"), t.authorization(reader, token.RoleReader, budget))
	reply, err := t.post("unwrap", body.With("wrapped_key", t.wrappedKey), "")
	if err != nil {
		return err
	}
	var text strings.Builder
	if err := drivefile.Decrypt(t.ctx, &text, &t.file, secret.New(reply.Key)); err != nil {
		return fmt.Errorf("the unwrapped key does not open the document: %w", err)
	}
	fmt.Fprintf(t.out, "   The service unwraps the key, and the browser decrypts: %q\n", &text)
	return nil
}

func (t *tour) refusals() error {
	fmt.Fprintln(t.out, "\n3. Others try.")
	who, authorization := t.identity(reader, "finance"), t.authorization(reader, token.RoleReader, budget)
	for _, attempt := range []struct {
		story              string
		who, authorization sandbox.Claims
		want               protocol.Code
	}{
		{"A colleague presents the reader's token from Google", t.identity(outsider, "sales"), authorization, protocol.UserMismatch},
		{"The reader presents Google's token for another file", who, t.authorization(reader, token.RoleReader, menu), protocol.ResourceMismatch},
		{"It is shared with a colleague in sales, but the label keeps it in finance", t.identity(outsider, "sales"), t.authorization(outsider, token.RoleReader, budget), protocol.PerimeterDenied},
		{"Someone else's key service relays a request", who, authorization.With("kacls_url", "https://relay.example.net/v1"), protocol.URLMismatch},
		{"The reader's sign-in is a day old", who.With("exp", time.Now().Add(-24*time.Hour).Unix()), authorization, protocol.AuthnExpired},
	} {
		reply, err := t.post("unwrap", t.body(attempt.who, attempt.authorization).With("wrapped_key", t.wrappedKey), attempt.want)
		if err != nil {
			return err
		}
		fmt.Fprintf(t.out, "   %s:\n     %d %s: %s\n", attempt.story, reply.Status, reply.Refusal(), reply.Message)
	}
	reply, err := t.post("privilegedunwrap", t.takeout(t.identity(firstAdmin, "it")), protocol.ApprovalRequired)
	if err == nil {
		fmt.Fprintf(t.out, "   An admin tries a takeout (decrypting an export) with no second admin's approval:\n     %d %s: %s\n", reply.Status, reply.Refusal(), reply.Message)
	}
	return err
}

func (t *tour) takeout(admin sandbox.Claims) sandbox.Body {
	return sandbox.Body{"authentication": t.issuers.Corp.Sign(admin.With("aud", decrypter)), "resource_name": budget, "wrapped_key": t.wrappedKey, "reason": "demo"}
}

func (t *tour) showLog() error {
	fmt.Fprintln(t.out, "\n4. Each request was in the audit log before it was answered.")
	log := tenant.AuditFolder(t.deployment.Config)
	table := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', 0)
	found := 0
	err := log.Scan(t.ctx, func(line auditlog.Line) error {
		e, err := auditlog.ParseEntry(line.Text)
		if err == nil && slices.Contains(t.requests, e.RequestID) {
			found++
			fmt.Fprintf(table, "   %s\t%s\t%s\t%s\t%s\t%s\n", e.Time.Format(time.TimeOnly), e.Operation, e.Outcome, e.User, e.ResourceName, e.Refusal)
		}
		return err
	})
	if err = errors.Join(err, table.Flush()); err != nil {
		return err
	}
	report, err := evidence.Verify(t.ctx, log, t.deployment.Keys.Ring().AuditPublicKeys(), nil)
	if err != nil {
		return err
	}
	if found != len(t.requests) || len(report.Faults) > 0 {
		return fmt.Errorf("the log holds %d of %d requests, and has the faults %v", found, len(t.requests), report.Faults)
	}
	fmt.Fprintln(t.out, "   The log's hash chains and signatures verify.")
	return nil
}

func (t *tour) printCommands() {
	fmt.Fprintf(t.out, "\n6. Try it yourself. The tokens are the sandbox's, and last a day.\n\ncurl -s %s/status\n", t.client.URL)
	tomorrow := time.Now().Add(24 * time.Hour).Unix()
	body := t.body(t.identity(writer, "finance").With("exp", tomorrow), t.authorization(writer, token.RoleWriter, budget).With("exp", tomorrow))
	for _, call := range []struct {
		method string
		body   sandbox.Body
	}{
		{"wrap", body.With("key", []byte("any key of 1 to 128 bytes"))},
		{"unwrap", body.With("wrapped_key", t.wrappedKey)},
		{"privilegedunwrap", t.takeout(t.identity(secondAdmin, "it").With("exp", tomorrow))},
	} {
		// Strings and bytes always marshal, and here into nothing that holds a quote.
		text, _ := json.Marshal(call.body, json.Deterministic(true))
		fmt.Fprintf(t.out, "\ncurl -s %s/%s -H 'Content-Type: application/json' -d '%s'\n", t.client.URL, call.method, text)
	}
}
