package server

import (
	"net/http"
	"strconv"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/core/protocol"
)

// ErrorReply is the body of every refusal.
type ErrorReply struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
	// Details is "refusal=CODE request_id=ID".
	Details string `json:"details"`
}

// StatusOf returns the HTTP status of a refusal.
func StatusOf(code protocol.Code) int {
	switch code.Class() {
	case protocol.Malformed:
		return http.StatusBadRequest
	case protocol.Unverified:
		return http.StatusUnauthorized
	case protocol.Forbidden:
		return http.StatusForbidden
	case protocol.NotFound:
		return http.StatusNotFound
	case protocol.WrongVerb:
		return http.StatusMethodNotAllowed
	case protocol.TooLarge:
		return http.StatusRequestEntityTooLarge
	case protocol.TooFast:
		return http.StatusTooManyRequests
	case protocol.Unavailable:
		return http.StatusServiceUnavailable
	case protocol.Fault:
	}
	return http.StatusInternalServerError
}

func (x *exchange) setHeaders() {
	header := x.w.Header()
	header.Set("Cache-Control", "no-store")
	header.Set("Vary", "Origin")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("X-Request-Id", x.call.ID)
}

func (x *exchange) refuse(err error) protocol.Code {
	refused := protocol.RefusalOf(err)
	status := StatusOf(refused.Code)
	if status == http.StatusServiceUnavailable || status == http.StatusTooManyRequests {
		x.w.Header().Set("Retry-After", "1")
	}
	// Three plain fields always marshal.
	_ = reply(x, status, ErrorReply{Code: status, Message: refused.Message, Details: "refusal=" + string(refused.Code) + " request_id=" + x.call.ID})
	return refused.Code
}

// reply fails only before anything is sent.
func reply[Body any](x *exchange, status int, body Body) error {
	text, err := json.Marshal(body, jsontext.AllowInvalidUTF8(true), jsontext.EscapeForHTML(true))
	if err != nil {
		return err
	}
	text = append(text, '\n')
	x.w.Header().Set("Content-Type", "application/json")
	x.w.Header().Set("Content-Length", strconv.Itoa(len(text)))
	x.status = status
	x.w.WriteHeader(status)
	// A client that has gone cannot be told.
	_, _ = x.w.Write(text)
	return nil
}
