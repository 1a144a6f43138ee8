package forward

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"kacls/internal/backend/certificate"
	"kacls/internal/state/auditlog"
)

const (
	// syslogTimeout is for a whole batch, and is shorter than what is left of a lease.
	syslogTimeout = 10 * time.Second
	// priority is the facility "log audit" at the severity "informational".
	priority = 13*8 + 6
)

// Syslog is a server that takes RFC 5424 messages, framed by their length.
type Syslog struct {
	Address string
	TLS     bool
	// CAFile replaces the system's roots. CertFile and KeyFile identify us.
	CAFile, CertFile, KeyFile string
}

// Dial connects to the server.
func (s Syslog) Dial(ctx context.Context) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: syslogTimeout}
	if !s.TLS {
		return dialer.DialContext(ctx, "tcp", s.Address)
	}
	roots, err := certificate.LoadRoots(s.CAFile)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots}
	if s.CertFile != "" {
		pair, err := certificate.Load(s.CertFile, s.KeyFile)
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{*pair}
	}
	return (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, "tcp", s.Address)
}

// SyslogReceiver is a [Receiver] that makes a connection for each batch.
type SyslogReceiver struct {
	Server Syslog
	// Tenant goes in the field PROCID, to tell services apart at the server.
	Tenant string
}

// messageLimits are the sizes that RFC 5425 says a server should take, and must.
var messageLimits = []int{8192, 2048}

// Send implements [Receiver]. Some servers hang up on a long message, and would do
// so at every attempt. Once that is clear, long records are sent shortened.
func (r *SyslogReceiver) Send(ctx context.Context, lines [][]byte) error {
	ctx, cancel := context.WithTimeout(ctx, syslogTimeout)
	defer cancel()
	err := r.send(ctx, lines, math.MaxInt)
	if !errors.Is(err, errNotTaken) {
		return err
	}
	longest := [][]byte{slices.MaxFunc(lines, func(a, b []byte) int { return len(a) - len(b) })}
	size := len(r.header(longest[0])) + len(longest[0])
	if size <= slices.Min(messageLimits) || !errors.Is(r.send(ctx, longest, math.MaxInt), errNotTaken) {
		return err
	}
	for _, limit := range messageLimits {
		if size > limit && r.send(ctx, lines, limit) == nil {
			return nil
		}
	}
	return err
}

var errNotTaken = errors.New("did not take the records")

func (r *SyslogReceiver) send(ctx context.Context, lines [][]byte, limit int) error {
	started := time.Now()
	conn, err := r.Server.Dial(ctx)
	if err != nil {
		return err
	}
	roundTrip := time.Since(started)
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if _, err = conn.Write(r.frames(lines, limit)); err == nil {
		err = confirm(conn, roundTrip)
	}
	if err != nil {
		return fmt.Errorf("%s %w: %w", r.Server.Address, errNotTaken, cmp.Or(ctx.Err(), err))
	}
	return nil
}

// confirm stands in for the acknowledgement that syslog lacks. A write succeeds
// even if the server is hung or gone, but a server that closes its side in answer
// to ours has read all that came before.
func confirm(conn net.Conn, roundTrip time.Duration) error {
	// A server that turns us away closes too, so that is waited for first.
	const turnAway = 50 * time.Millisecond
	if err := conn.SetReadDeadline(time.Now().Add(roundTrip + turnAway)); err != nil {
		return err
	}
	if _, err := io.Copy(io.Discard, conn); !errors.Is(err, os.ErrDeadlineExceeded) {
		return cmp.Or(err, errors.New("it hung up; check that it admits this client"))
	}
	half, ok := conn.(interface{ CloseWrite() error })
	if !ok {
		return errors.ErrUnsupported
	}
	if err := cmp.Or(conn.SetReadDeadline(time.Time{}), half.CloseWrite()); err != nil {
		return err
	}
	_, err := io.Copy(io.Discard, conn)
	return err
}

func (r *SyslogReceiver) frames(lines [][]byte, limit int) (frames []byte) {
	for _, line := range lines {
		header := r.header(line)
		line = shorten(line, limit-len(header))
		frames = append(fmt.Appendf(frames, "%d %s", len(header)+len(line), header), line...)
	}
	return frames
}

var hostname = sync.OnceValues(os.Hostname)

func (r *SyslogReceiver) header(line []byte) string {
	host, _ := hostname()
	at, _ := auditlog.TimeOf(line)
	return fmt.Sprintf("<%d>1 %s %s kacls %s audit - ", priority, at.UTC().Format("2006-01-02T15:04:05.000000Z"), headerField(host), headerField(r.Tenant))
}

func headerField(text string) string {
	const longest = 128
	if text == "" || strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c > '~' }) {
		return "-"
	}
	return text[:min(len(text), longest)]
}
