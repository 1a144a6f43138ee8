package evidence_test

import (
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/app/evidence"
	"kacls/internal/backend/folder"
	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// sampleCheckpoint is of two chains, and the same but for their ids at each call.
func sampleCheckpoint(t testing.TB) (string, []audit.Head) {
	archive, at := folder.AuditFolder{Dir: t.TempDir()}, time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	for range 2 {
		log := audit.NewLog(&folder.AuditWriter{AuditFolder: archive, Now: time.Now}, func() secret.Bytes { return ourSeed }, slog.New(slog.DiscardHandler))
		check(t, log.Append(audit.Record{Time: at}))
		check(t, log.Close())
	}
	line, err := evidence.Checkpoint(t.Context(), archive, ourKeys, ourSeed, at)
	check(t, err)
	heads, err := readCheckpoints(line, ourKeys)
	if err != nil || len(heads) != 2 {
		t.Fatalf("got %v, %v", heads, err)
	}
	return string(line), heads
}

func TestReadCheckpoints(t *testing.T) {
	line, heads := sampleCheckpoint(t)
	indented := jsontext.Value(line)
	check(t, indented.Indent())
	if got, err := readCheckpoints([]byte(line+"\n"+string(indented)), ourKeys); err != nil || !slices.Equal(got, slices.Concat(heads, heads)) {
		t.Errorf("two in a row give %v, %v", got, err)
	}

	first, err := json.Marshal(heads[0])
	check(t, err)
	withoutFirst := strings.Replace(line, string(first)+",", "", 1)
	swallowed := fmt.Sprintf(`"chain":"%s 1 %d %x\n`, heads[0].Chain, heads[0].Time.Unix(), heads[0].Hash)
	for _, c := range []struct{ text, want string }{
		{" \n", "no checkpoint"},
		{line[:len(line)/2], "item 1 is not"},
		{line + "\nDear all,", "item 2 is not"},
		{`{"format":1,"chain":"a","seq":1}`, "item 1 is not"},
		{`{"format":2}`, "newer release"},
		{withoutFirst, "altered"},
		{strings.Replace(withoutFirst, `"chain":"`, swallowed, 1), "altered"},
		{strings.Replace(line, `"seq":1`, `"seq":2`, 1), "altered"},
		{strings.Replace(line, `"seq":1,"time":"2026`, `"seq":1,"time":"2016`, 1), "altered"},
	} {
		if got, err := readCheckpoints([]byte(c.text), ourKeys); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, %v, want %q", c.text, got, err, c.want)
		}
	}
}

// TestCheckpointAsDocumented follows docs/reference/formats.md.
func TestCheckpointAsDocumented(t *testing.T) {
	line, heads := sampleCheckpoint(t)
	var c struct {
		Sig []byte `json:"sig"`
	}
	check(t, json.Unmarshal([]byte(line), &c))
	message := fmt.Sprintf("kacls audit checkpoint 1\x001772366400\n%s 1 1772366400 %x\n%s 1 1772366400 %x\n", heads[0].Chain, heads[0].Hash, heads[1].Chain, heads[1].Hash)
	if !ed25519.Verify(ourKeys.Current[0], []byte(message), c.Sig) {
		t.Errorf("%s does not verify", line)
	}
}

func FuzzReadCheckpoints(f *testing.F) {
	line, _ := sampleCheckpoint(f)
	f.Add(line)
	f.Add(line + strings.ReplaceAll(line, `00Z`, `00.5Z`))
	f.Add(`{"format":1,"heads":[{}],"sig":""}`)
	f.Fuzz(func(t *testing.T, text string) {
		heads, err := readCheckpoints([]byte(text), ourKeys)
		if err == nil && (len(heads) == 0 || len(heads)%2 != 0) {
			t.Fatalf("accepted with %d heads", len(heads))
		}
		// Each fuzzing process has signed chains with ids of its own.
		for _, head := range heads {
			if len(head.Chain) != 16 || head.Seq != 1 || head.Time.Format(time.RFC3339Nano) != "2026-03-01T12:00:00Z" {
				t.Fatalf("accepted %+v, which was never signed", head)
			}
		}
	})
}

func FuzzParsePublicKeys(f *testing.F) {
	f.Add(ourKeys.String() + "\r\n")
	f.Add("ed25519:AAAA")
	f.Fuzz(func(t *testing.T, text string) {
		keys, err := auditlog.ParsePublicKeys(text)
		if (err == nil) != (len(keys.Current) > 0) || slices.ContainsFunc(keys.All(), func(k ed25519.PublicKey) bool { return len(k) != ed25519.PublicKeySize }) {
			t.Fatalf("got %v, %v", keys, err)
		}
	})
}

func readCheckpoints(text []byte, keys auditlog.Keys) ([]audit.Head, error) {
	var saved evidence.Saved
	if err := saved.ReadCheckpoints(text, keys); err != nil {
		return nil, err
	}
	return saved.Heads, nil
}
