package backup_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/app/backup"
	"kacls/internal/base/secret"
	"kacls/internal/core/envelope"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
)

// fixedKey is the same in every process, as a fuzzer's workers need.
type fixedKey struct{ envelope.Keys }

var fixedMaterial = secret.New(bytes.Repeat([]byte{7}, 32))

func (fixedKey) Primary(context.Context) (envelope.Key, error) {
	return envelope.Key{ID: 1, Material: fixedMaterial}, nil
}

func offline() keyring.Recovery {
	return keyring.Offline(&keyring.Ring{Versions: []keyring.Version{
		{ID: 1, State: keyring.Disabled, Material: keyring.Material{Key: fixedMaterial}},
	}}, nil)
}

func wrapped(t testing.TB) string {
	blob, _, err := envelope.SealDataKey(t.Context(), fixedKey{}, envelope.DataKey{Key: secret.New([]byte("key")), ResourceName: "d\u202eoc"})
	must(t, err)
	return base64.StdEncoding.EncodeToString(blob)
}

func TestEachLineGetsItsAnswer(t *testing.T) {
	t.Parallel()
	const opened = `"key":"a2V5","resource_name":"d\u202eoc","key_version":1}`
	input := fmt.Sprintf(`{"id": "é", "wrapped_key": "%[1]s", "more": 1}

  %[1]s
"%[1]s"
{"id": 5, "wrapped_key": "AAAA"}
{"wrapped_key": "%[1]s"
{"wrapped_key": "%[1]s", "wrapped_private_key": "%[1]s"}
{"wrappedKey": "%[1]s"}
*
%[1]s`, wrapped(t))
	want := `{"line":1,"id":"é",` + opened + `
{"line":3,` + opened + `
{"line":4,` + opened + `
{"line":5,"id":5,"error":"the wrapped key does not open: it is damaged, from another service, or newer than this backup"}
{"line":6,"error":"the line is not a JSON object like {\"wrapped_key\": \"...\"}"}
{"line":7,"error":"the line must have either wrapped_key or wrapped_private_key"}
{"line":8,"error":"the line must have either wrapped_key or wrapped_private_key"}
{"line":9,"error":"the wrapped key is missing or is not base64"}
{"line":10,` + opened + "\n"
	for name, saved := range testkit.AsSaved(input) {
		var out strings.Builder
		err := backup.RecoverLines(t.Context(), offline(), iotest.OneByteReader(bytes.NewReader(saved)), &out, func() {})
		if out.String() != want || err == nil || !strings.Contains(err.Error(), "5 of 9") {
			t.Errorf("%s: got %v and\n%s", name, err, &out)
		}
	}
}

func TestJSONOverManyLinesOrOnOne(t *testing.T) {
	t.Parallel()
	const opened = `"key":"a2V5","resource_name":"d\u202eoc","key_version":1}` + "\n"
	key := wrapped(t)
	spelled := strings.NewReplacer("KEY", key, "DRIVE", base64.RawURLEncoding.EncodeToString([]byte(key)), "ESCAPED", fmt.Sprintf(`\u%04x`, key[0])+key[1:])
	for input, want := range map[string][2]string{
		`["ESCAPED", {"id": 2, "wrapped_key": "DRIVE"}]`: {`{"line":1,` + opened + `{"line":1,"id":2,` + opened},
		"\n[\n  {\n    \"wrapped_key\": \"KEY\"\n  },\n  \"*\",\n  \"KEY\"\n]\n": {
			`{"line":3,` + opened + `{"line":6,"error":"the wrapped key is missing or is not base64"}` + "\n" + `{"line":7,` + opened, "1 of 3",
		},
		"{\n  \"id\": {\n \"a\": 1},\n  \"wrapped_key\": \"KEY\"\n}\n{\"id\": 2,\n \"wrapped_key\": \"KEY\"}": {`{"line":1,"id":{"a":1},` + opened + `{"line":6,"id":2,` + opened},
		"[\n\"KEY\",\n\"KEY\"": {`{"line":2,` + opened + `{"line":3,` + opened, "cut short at or after line 3"},
		"# March\n[\"KEY\"]":   {`{"line":2,` + opened},
		"KEY\n// April\nKEY":   {`{"line":1,` + opened + `{"line":3,` + opened},
		"[]":                   {"", "no wrapped key"},
	} {
		for name, saved := range testkit.AsSaved(spelled.Replace(input)) {
			var out strings.Builder
			err := backup.RecoverLines(t.Context(), offline(), bytes.NewReader(saved), &out, func() {})
			if out.String() != want[0] || (err == nil) != (want[1] == "") || err != nil && !strings.Contains(err.Error(), want[1]) {
				t.Errorf("%q as %s: got %v and\n%s", input, name, err, &out)
			}
		}
	}
	// An array on one line is not held to the length of a line.
	answers, long := 0, "["+strings.Repeat(`"`+key+`",`+strings.Repeat(" ", 1<<12), 300)+`"`+key+`"]`
	if err := backup.RecoverLines(t.Context(), offline(), strings.NewReader(long), io.Discard, func() { answers++ }); err != nil || answers != 301 {
		t.Errorf("got %d answers and %v", answers, err)
	}
}

func TestIDInALegacyCodePageIsNotGuessed(t *testing.T) {
	t.Parallel()
	var out strings.Builder
	input := "{\"id\": \"\xe9\", \"wrapped_key\": \"" + wrapped(t) + "\"}"
	if err := backup.RecoverLines(t.Context(), offline(), strings.NewReader(input), &out, func() {}); err == nil || !strings.Contains(out.String(), "save the file as UTF-8") {
		t.Errorf("got %v and %s", err, &out)
	}
}

func TestInputThatHasNoLinesIsAnError(t *testing.T) {
	t.Parallel()
	for input, says := range map[string]string{
		"\ufeff":                            "no wrapped key",
		"\n" + strings.Repeat("A", 1<<20+1): "line 2: it is longer than 1 MiB",
	} {
		var out strings.Builder
		if err := backup.RecoverLines(t.Context(), offline(), strings.NewReader(input), &out, func() {}); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %q", err, says)
		}
	}
}

func FuzzRecoverLines(f *testing.F) {
	for _, saved := range testkit.AsSaved(fmt.Sprintf("{\"id\": [1, {\"a\": \"\\u001b\"}], \"wrapped_key\": %q}\n%[1]s\n{\n", wrapped(f))) {
		f.Add(saved)
	}
	f.Add([]byte("{\"id\": \"\xff\x7f\", \"wrapped_private_key\": \"AQ==\"}"))
	f.Add(fmt.Appendf(nil, "[%q,\n{\"id\": 1}, [2]]\n{\n", wrapped(f)))
	f.Fuzz(func(t *testing.T, input []byte) {
		var out bytes.Buffer
		asked, answered, failed, previous := 0, 0, false, 0
		err := backup.RecoverLines(t.Context(), offline(), bytes.NewReader(input), &out, func() { asked++ })
		for line := range bytes.Lines(out.Bytes()) {
			var answer backup.Recovered
			must(t, json.Unmarshal(line, &answer, jsontext.AllowDuplicateNames(true)))
			if answer.Line < max(previous, 1) || !utf8.Valid(line) || bytes.ContainsAny(line, "\x1b\r\u202e") || (answer.Error == "") != (string(answer.Key) == "key") {
				t.Fatalf("after line %d came %q", previous, line)
			}
			answered, failed, previous = answered+1, failed || answer.Error != "", answer.Line
		}
		if answered != asked || err == nil && (failed || asked == 0) {
			t.Fatalf("%d answers to %d lines, and the error %v", answered, asked, err)
		}
	})
}
