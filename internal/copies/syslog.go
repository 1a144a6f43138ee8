package copies

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"kacls/internal/audit"
	"kacls/internal/certificate"
)

const (
	syslogTimeout = 5 * time.Second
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

// SyslogReceiver is a [Receiver] that connects when it has something to send.
type SyslogReceiver struct {
	Server Syslog
	// Tenant goes in the field PROCID, to tell services apart at the server.
	Tenant string
	conn   net.Conn
}

// Send implements [Receiver].
func (r *SyslogReceiver) Send(ctx context.Context, lines [][]byte) (err error) {
	if r.conn == nil {
		if r.conn, err = r.Server.Dial(ctx); err != nil {
			return err
		}
	}
	host, _ := os.Hostname()
	origin := headerField(host) + " kacls " + headerField(r.Tenant) + " audit -"
	var frames []byte
	for _, line := range lines {
		at, _ := audit.TimeOf(line)
		header := fmt.Sprintf("<%d>1 %s %s ", priority, at.UTC().Format("2006-01-02T15:04:05.000000Z"), origin)
		frames = append(fmt.Appendf(frames, "%d %s", len(header)+len(line), header), line...)
	}
	if err = r.conn.SetWriteDeadline(time.Now().Add(syslogTimeout)); err == nil {
		_, err = r.conn.Write(frames)
	}
	if err != nil {
		return errors.Join(err, r.Close())
	}
	return nil
}

func headerField(text string) string {
	const longest = 128
	if text == "" || strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c > '~' }) {
		return "-"
	}
	return text[:min(len(text), longest)]
}

// Confirm implements [Receiver]. Syslog acknowledges nothing, so all we can learn
// is that the server has not hung up.
func (r *SyslogReceiver) Confirm() error {
	if r.conn == nil {
		return nil
	}
	err := r.conn.SetReadDeadline(time.Now().Add(5 * time.Millisecond))
	if err == nil {
		_, err = r.conn.Read(make([]byte, 256))
	}
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		_ = r.Close() // It is broken already.
		return fmt.Errorf("%s hung up: %w", r.Server.Address, err)
	}
	return nil
}

// Close ends the connection, if there is one.
func (r *SyslogReceiver) Close() error {
	conn := r.conn
	if r.conn = nil; conn == nil {
		return nil
	}
	return conn.Close()
}
