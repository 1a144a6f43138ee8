package backup

import (
	"cmp"
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/base/address"
	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/core/keys"
	"kacls/internal/core/protocol"
)

// Recovered is the answer for one wrapped key. It holds the key in the clear.
type Recovered struct {
	Line int `json:"line,omitzero"`
	// ID is the input's own, to match answers with questions.
	ID           jsontext.Value     `json:"id,omitzero"`
	Key          []byte             `json:"key,omitzero"`
	PrivateKey   string             `json:"private_key,omitzero"`
	ResourceName string             `json:"resource_name,omitzero"`
	PerimeterID  string             `json:"perimeter_id,omitzero"`
	Labels       []string           `json:"labels,omitempty"`
	Owners       []address.Email    `json:"owners,omitempty"`
	KeyVersion   envelope.VersionID `json:"key_version,omitzero"`
	Error        string             `json:"error,omitzero"`
}

// Recover opens a wrapped data key or private key, given in base64.
func Recover(ctx context.Context, from envelope.Keys, wrapped string) (Recovered, error) {
	recovered, err := open(ctx, from, wrapped)
	switch {
	case errors.Is(err, envelope.ErrInvalid):
		return Recovered{}, fmt.Errorf("%w: it is damaged, from another service, or newer than this backup", err)
	case errors.Is(err, keys.ErrDestroyed):
		return Recovered{}, fmt.Errorf("%w; try a backup from before that", err)
	case err != nil:
		return Recovered{}, err
	}
	return recovered, nil
}

func open(ctx context.Context, keys envelope.Keys, wrapped string) (Recovered, error) {
	blob, ok := protocol.DecodeBase64(strings.TrimSpace(wrapped))
	if !ok || len(blob) == 0 {
		return Recovered{}, errors.New("the wrapped key is missing or is not base64")
	}
	// The Drive API encodes our base64 once more. No blob begins with a character of base64.
	if inner, ok := protocol.DecodeBase64(string(blob)); ok {
		blob = inner
	}
	d, version, err := envelope.OpenDataKey(ctx, keys, blob)
	if !errors.Is(err, envelope.ErrInvalid) {
		return Recovered{Key: d.Key.Reveal(), ResourceName: d.ResourceName, PerimeterID: d.PerimeterID, Labels: d.Labels, KeyVersion: version}, err
	}
	p, version, err := envelope.OpenPrivateKey(ctx, keys, blob)
	if err != nil {
		return Recovered{}, err
	}
	text := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: p.PKCS8.Reveal()})
	return Recovered{PrivateKey: string(text), PerimeterID: p.PerimeterID, Owners: p.Owners, KeyVersion: version}, nil
}

// Write prints r as one line of JSON.
func (r Recovered) Write(out io.Writer) error {
	text, err := json.Marshal(r, jsontext.AllowInvalidUTF8(true))
	if err == nil {
		_, err = out.Write(append(audit.EscapeInvisible(text), '\n'))
	}
	return err
}

// RecoverLines answers each item of in with a line on out. An item is a JSON object
// with wrapped_key or wrapped_private_key, or bare base64. A bad one gets its
// error and stops no other.
func RecoverLines(ctx context.Context, keys envelope.Keys, in io.Reader, out io.Writer, progress func()) error {
	var total, failed int
	err := eachItem(in, func(line int, item []byte) error {
		answer := recoverLine(ctx, keys, item)
		if answer.Line, total = line, total+1; answer.Error != "" {
			failed++
		}
		defer progress()
		return cmp.Or(answer.Write(out), ctx.Err())
	})
	switch {
	case err != nil:
		return err
	case total == 0:
		return errors.New("the input holds no wrapped key")
	case failed > 0:
		return fmt.Errorf("%d of %d wrapped keys did not open; their lines have an error field", failed, total)
	}
	return nil
}

func recoverLine(ctx context.Context, keys envelope.Keys, line []byte) Recovered {
	var question struct {
		ID         jsontext.Value `json:"id"`
		Key        string         `json:"wrapped_key"`
		PrivateKey string         `json:"wrapped_private_key"`
	}
	if !utf8.Valid(line) {
		return Recovered{Error: "the line is not UTF-8 or UTF-16 text; save the file as UTF-8"}
	}
	if line[0] != '{' {
		// Some writers of JSON escape + and /.
		if json.Unmarshal(line, &question.Key) != nil {
			question.Key = strings.Trim(string(line), `"`)
		}
	} else if json.Unmarshal(line, &question) != nil {
		return Recovered{Error: `the line is not a JSON object like {"wrapped_key": "..."}`}
	}
	if (question.Key == "") == (question.PrivateKey == "") {
		return Recovered{ID: question.ID, Error: "the line must have either wrapped_key or wrapped_private_key"}
	}
	answer, err := Recover(ctx, keys, cmp.Or(question.Key, question.PrivateKey))
	if err != nil {
		answer.Error = err.Error()
	}
	answer.ID = question.ID
	return answer
}
