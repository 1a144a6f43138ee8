package server

import (
	"bytes"
	"errors"
	"net/http"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/refusal"
)

// MaxBody is the longest request body, in bytes.
const MaxBody = 128 << 10

func readBody[Request any](x *exchange, in *Request) error {
	if x.r.ContentLength > MaxBody {
		return errBodyTooLarge
	}
	// Room for a usual request. More is not reserved on the client's word alone.
	const usual = 8 << 10
	body := bytes.NewBuffer(make([]byte, 0, min(max(x.r.ContentLength, 0), usual)+bytes.MinRead))
	_, err := body.ReadFrom(http.MaxBytesReader(x.w, x.r.Body, MaxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return errBodyTooLarge
	} else if err != nil {
		return refusal.New(refusal.RequestMalformed, "the body did not arrive whole and in time")
	}
	return decodeBody(body.Bytes(), in)
}

var errBodyTooLarge = refusal.New(refusal.BodyTooLarge, "the body is longer than %d bytes", MaxBody)

// decodeBody ignores unknown fields, and refuses a repeated one: a proxy in
// front might have judged the request by the other.
func decodeBody[Request any](body []byte, in *Request) error {
	body = bytes.TrimPrefix(body, []byte("\ufeff"))
	if !bytes.HasPrefix(bytes.TrimSpace(body), []byte("{")) {
		return refusal.New(refusal.RequestMalformed, "the body is not a JSON object")
	}
	// Broken text in reason must not cost the user their document.
	err := json.Unmarshal(body, in, jsontext.AllowInvalidUTF8(true))
	if err == nil {
		return nil
	}
	// The parser's own message may quote the body, which holds keys and tokens.
	if wrongType, ok := errors.AsType[*json.SemanticError](err); ok {
		return refusal.New(refusal.FieldInvalid, "the field %s has the wrong JSON type", strings.TrimPrefix(string(wrongType.JSONPointer), "/"))
	}
	if errors.Is(err, jsontext.ErrDuplicateName) {
		return refusal.New(refusal.RequestMalformed, "the body repeats a field")
	}
	return refusal.New(refusal.RequestMalformed, "the body is not valid JSON")
}
