package e2e

import (
	"bytes"
	"encoding/base64"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/go-jose/go-jose/v4"

	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state/auditlog"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// signerOfLength pads a token to exactly size bytes. Base64 skips one length in
// four, so the header is padded too.
func signerOfLength(t *testing.T, issuer *sandbox.Issuer, size int) func(sandbox.Claims) string {
	t.Helper()
	return func(c sandbox.Claims) string {
		for _, filler := range []string{"", "x", "xx"} {
			sign := site.SignerWith(t, issuer.Key(), map[jose.HeaderKey]any{"pad": filler})
			estimate := (size - len(sign(c.With("pad", "")))) * 3 / 4
			for n := estimate - 1; n <= estimate+1; n++ {
				if signed := sign(c.With("pad", strings.Repeat("x", n))); len(signed) == size {
					return signed
				}
			}
		}
		t.Fatalf("no token of %d bytes", size)
		return ""
	}
}

func TestFieldsAndTheirLimits(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	type e = site.Edits
	long := func(n int) string { return strings.Repeat("x", n) }
	blob := s.Wrap(t, site.Doc, site.DataKey)
	damaged := bytes.Clone(blob)
	damaged[len(damaged)-1] ^= 1
	both := func(value any) e { return e{"key": value, "wrapped_key": value} }
	site.RunCases(t, s, []site.Case{
		{Name: "unknown fields", Body: e{"new": e{"a": []int{1}}, "KEY": 1}},
		{Name: "no reason", Body: e{"reason": site.LeftOut{}}},
		{Name: "reason null", Body: e{"reason": nil}},
		{Name: "reason empty", Body: e{"reason": ""}},
		{Name: "reason not JSON", Body: e{"reason": "{client:'drive' op:'read'}"}},
		{Name: "reason at the limit", Body: e{"reason": long(4096)}, Recorded: func(r auditlog.Entry) bool { return r.Reason == long(4096) }},
		{Name: "reason over the limit", Body: e{"reason": long(4097)}, Status: 413, Code: protocol.FieldTooLarge},
		{Name: "reason an object", Body: e{"reason": e{}}, Status: 400, Code: protocol.FieldInvalid},
		{Name: "authentication a number", Body: e{"authentication": 1}, Status: 400, Code: protocol.FieldInvalid},
		{Name: "authorization an array", Body: e{"authorization": []int{1}}, Status: 400, Code: protocol.FieldInvalid},
		{Name: "tokens at the limit", SignAuthn: signerOfLength(t, s.Corp, 32768), SignAuthz: signerOfLength(t, s.Drive, 32768)},
		{Name: "authentication over the limit", SignAuthn: signerOfLength(t, s.Corp, 32769), Status: 413, Code: protocol.FieldTooLarge},
		{Name: "authorization over the limit", SignAuthz: signerOfLength(t, s.Drive, 32769), Status: 413, Code: protocol.FieldTooLarge},
		{Name: "resource_name over the limit", Authz: e{"resource_name": long(513)}, Status: 413, Code: protocol.FieldTooLarge},
		{Name: "perimeter_id at the limit", Authz: e{"perimeter_id": long(128)}, SealedPerimeter: long(128)},
		{Name: "perimeter_id over the limit", Authz: e{"perimeter_id": long(129)}, Status: 413, Code: protocol.FieldTooLarge},
		{Name: "key missing", Body: both(site.LeftOut{}), Status: 400, Code: protocol.FieldMissing},
		{Name: "key null", Body: both(nil), Status: 400, Code: protocol.FieldMissing},
		{Name: "key of line ends alone", Body: both("\r\n"), Status: 400, Code: protocol.FieldMissing},
		{Name: "key true", Body: both(true), Status: 400, Code: protocol.FieldInvalid},
		{Name: "key not base64", Body: both("a*b="), Status: 400, Code: protocol.FieldInvalid},
		{Name: "key in two alphabets", Body: both("+/-_"), Status: 400, Code: protocol.FieldInvalid},
		{Name: "key over the limit", Only: "wrap", Body: both(make([]byte, 129)), Status: 413, Code: protocol.FieldTooLarge},
		{Name: "blob at the limit", Only: "unwrap", Body: both(make([]byte, 16<<10)), Status: 400, Code: protocol.BlobInvalid},
		{Name: "blob over the limit", Only: "unwrap", Body: both(make([]byte, 16<<10+1)), Status: 413, Code: protocol.FieldTooLarge},
		{Name: "blob damaged", Only: "unwrap", Body: both(damaged), Status: 400, Code: protocol.BlobInvalid},
		{Name: "blob cut short", Only: "unwrap", Body: both(blob[:len(blob)/2]), Status: 400, Code: protocol.BlobInvalid},
	})

	t.Run("keys of every length in every encoding", func(t *testing.T) {
		encodings := []*base64.Encoding{base64.StdEncoding, base64.RawStdEncoding, base64.URLEncoding, base64.RawURLEncoding}
		body := s.Tokens(site.Alice, token.RoleWriter, long(512))
		for n := 1; n <= 128; n++ {
			key, encoding := bytes.Repeat([]byte{0xfb}, n), encodings[n%len(encodings)]
			wrapped := s.MustPost(t, "wrap", body.With("key", encoding.EncodeToString(key)))
			site.WantAllowed(t, wrapped)
			reply := s.MustPost(t, "unwrap", body.With("wrapped_key", encoding.EncodeToString(wrapped.WrappedKey)))
			if site.WantKey(t, reply, key); !bytes.Contains(reply.Text, []byte(`"`+base64.StdEncoding.EncodeToString(key)+`"`)) {
				t.Fatalf("the reply is not in padded standard base64: %s", reply.Text)
			}
		}
	})
}

func TestMalformedBodiesGetTheStructuredError(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	good := string(site.ClaimsJSON(t, s.Tokens(site.Alice, token.RoleWriter, site.Doc).With("key", site.DataKey).With("wrapped_key", s.Wrap(t, site.Doc, site.DataKey))))
	full := good + strings.Repeat(" ", 128<<10-len(good))
	want := map[string]protocol.Code{}
	for _, path := range []string{"/v1/wrap", "/v1/unwrap"} {
		for _, body := range []string{
			"", "null", "[]", `"x"`, "{", "key=1", "\x00\xff", good[:len(good)-1], good + "{}",
			`{"reason":"first",` + good[1:], `{"a":` + strings.Repeat("[", 100_000),
		} {
			reply := s.SendRaw(t, "POST", path, strings.NewReader(body))
			site.WantRefused(t, reply, 400, protocol.RequestMalformed)
			want[reply.RequestID()] = protocol.RequestMalformed
		}
		site.WantAllowed(t, s.SendRaw(t, "POST", path, strings.NewReader("\ufeff"+good)))
		// A MultiReader hides the length, so that the body goes in chunks.
		for _, send := range []func(io.Reader) io.Reader{
			func(r io.Reader) io.Reader { return r },
			func(r io.Reader) io.Reader { return io.MultiReader(r) },
		} {
			site.WantAllowed(t, s.SendRaw(t, "POST", path, send(strings.NewReader(full))))
			reply := s.SendRaw(t, "POST", path, send(strings.NewReader(full+" ")))
			site.WantRefused(t, reply, 413, protocol.BodyTooLarge)
			want[reply.RequestID()] = protocol.BodyTooLarge
		}
	}
	records := site.RecordsByRequest(t, s)
	for id, code := range want {
		if got := records[id]; got.Refusal != code {
			t.Errorf("the record of a %s is %+v", code, got.Record)
		}
	}
}

func TestHostileReasonStaysOneHarmlessLine(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	const hostile = "\"}\n{\"outcome\":\"allowed\"}\r\x00\x1b[2J\x7f\u0085\u009b\u2028\u202e\U000e0041 é 日本"
	body := s.Tokens(site.Alice, token.RoleWriter, site.Doc).With("key", site.DataKey)
	reply := s.MustPost(t, "wrap", body.With("reason", hostile))
	site.WantAllowed(t, reply)
	broken := s.SendRaw(t, "POST", "/v1/wrap", strings.NewReader("{\"reason\":\"a\xffb\","+string(site.ClaimsJSON(t, body.Without("reason"))[1:])))
	site.WantAllowed(t, broken)
	s.Server.Stop(t)

	records := site.RecordsByRequest(t, s)
	if got := []string{records[reply.RequestID()].Reason, records[broken.RequestID()].Reason}; !slices.Equal(got, []string{hostile, "a\ufffdb"}) {
		t.Errorf("the recorded reasons are %q", got)
	}
	files, err := filepath.Glob(s.Path("data/audit/*.jsonl"))
	testkit.Check(t, err)
	written := s.Server.Output()
	for _, file := range files {
		text, err := os.ReadFile(file)
		testkit.Check(t, err)
		written += string(text)
	}
	if !strings.Contains(written, "日本") || strings.ContainsFunc(written, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
		t.Errorf("the logs lack the reason, or hold a control character: %q", written)
	}
	s.WantLogVerifies(t)
}

func TestStrangersBeyondTheRateAreCounted(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	const sent = 500
	// Anyone can get Google's token for a key service of their own.
	elsewhere := s.Drive.Sign(s.Drive.Authorization("https://elsewhere.example", site.Bob, token.RoleWriter, site.Doc))
	stranger := sandbox.Body{"authentication": "x", "authorization": elsewhere, "reason": strings.Repeat("r", 1000)}
	for range sent {
		site.WantRefused(t, s.MustPost(t, "wrap", stranger), 401, protocol.AuthnMalformed)
	}
	// Either good token earns a record, however many strangers there are.
	const known = 10
	for range known / 2 {
		for _, field := range []string{"authentication", "authorization"} {
			site.WantRefused(t, s.MustPost(t, "wrap", s.Tokens(site.Alice, token.RoleWriter, site.Doc).Without(field)), 400, protocol.FieldMissing)
		}
	}
	s.Server.Stop(t)

	var recorded, counted, ours uint64
	for _, r := range s.Records(t) {
		switch {
		case r.Operation == protocol.AuditSuppressed:
			counted += r.Count
		case r.Refusal == protocol.FieldMissing:
			ours++
		case r.Refusal == protocol.AuthnMalformed:
			if recorded++; len(r.Reason) != 128 {
				t.Fatalf("a stranger's reason takes %d bytes, want 128", len(r.Reason))
			}
		}
	}
	if recorded < 300 || counted == 0 || recorded+counted != sent || ours != known {
		t.Errorf("of %d strangers %d are recorded and %d counted; of %d known callers %d are recorded", sent, recorded, counted, known, ours)
	}
}
