package e2e

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"kacls/internal/core/token"
	"kacls/internal/testkit"
	"kacls/internal/testkit/pki"
	"kacls/internal/testkit/site"
)

// startRsyslog listens at address, and adds each message's fields to received.txt.
func startRsyslog(t *testing.T, s *site.Site, address, global, module string) *site.Process {
	t.Helper()
	host, port, err := net.SplitHostPort(address)
	testkit.Check(t, err)
	s.Write(t, "rsyslog.conf", fmt.Sprintf(`global(maxMessageSize="128k" processInternalMessages="on" net.enableDNS="off" %s)
module(load="imtcp" %s)
template(name="fields" type="string" string="%%pri-text%% %%app-name%% %%procid%% %%msgid%% %%msg%%\n")
ruleset(name="kacls") { action(type="omfile" file=%q template="fields") }
input(type="imtcp" address=%q port=%q ruleset="kacls")
action(type="omfile" file=%q)
`, global, module, s.Path("received.txt"), host, port, s.Path("rsyslog.log")))
	p := site.Launch(t, exec.Command(testkit.Program(t, "rsyslogd", "/usr/sbin/rsyslogd"), "-n", "-f", s.Path("rsyslog.conf"), "-i", "NONE"))
	testkit.Eventually(t, "rsyslog listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return p
}

// uncopied returns the lines of the log that copied lacks, byte for byte and
// behind prefix.
func uncopied(t *testing.T, s *site.Site, prefix, copied string) (missing []string) {
	t.Helper()
	lines := slices.Collect(strings.Lines(copied))
	for _, path := range s.AuditFiles(t) {
		text, err := os.ReadFile(path)
		testkit.Check(t, err)
		for line := range strings.Lines(string(text)) {
			if !slices.Contains(lines, prefix+line) {
				missing = append(missing, line)
			}
		}
	}
	return missing
}

func awaitSyslog(t *testing.T, s *site.Site) {
	t.Helper()
	testkit.Eventually(t, "rsyslog has every record", func() bool {
		received, _ := os.ReadFile(s.Path("received.txt"))
		// rsyslog calls the facility 13 "audit".
		return uncopied(t, s, "audit.info kacls 127.0.0.1/v1 audit ", string(received)) == nil
	})
}

func TestSyslogCatchesUp(t *testing.T) {
	t.Parallel()
	s, address := site.New(t), testkit.FreeAddress(t)
	config := "audit: {syslog: {address: tcp://" + address + "}}\n"
	rsyslog := startRsyslog(t, s, address, "", "")
	s.Start(t, config)
	// Escaped, this is three times rsyslog's default limit.
	long := "é\n<110>1 forged" + strings.Repeat("\x01", 4000)
	site.WantAllowed(t, s.MustPost(t, "wrap", s.Tokens(site.Alice, token.RoleWriter, site.Doc).With("key", site.DataKey).With("reason", long)))
	s.Run(t, "block", "add", "--user", site.Bob)
	awaitSyslog(t, s)

	// The kernel goes on taking what a frozen server will never read.
	testkit.Check(t, rsyslog.Cmd.Process.Signal(syscall.SIGSTOP))
	traffic := site.StartLoad(t, s, 2)
	traffic.WaitForMore(t, 20)
	traffic.Stop().WantNoFailures(t)
	s.Server.Stop(t)
	s.Server.WaitFor(t, "a copy of the audit log is behind")
	rsyslog.Kill()

	s.Run(t, "block", "remove", "--user", site.Bob)
	s.Serve(t).WaitFor(t, "chore=copy_to_syslog")
	s.Wrap(t, site.Doc, site.DataKey)
	startRsyslog(t, s, address, "", "")
	awaitSyslog(t, s)
	s.Server.WaitFor(t, "background work succeeds again")
	// The record of the stop goes too, unless the machine is too slow for that.
	if s.Server.Stop(t); !strings.Contains(s.Server.Output(), "is behind") {
		awaitSyslog(t, s)
	}
}

func issueClient(t *testing.T, a *pki.Authority, name string) (certPEM, keyPEM string) {
	t.Helper()
	issued := a.Issue(t, name)
	key, _ := issued.PrivateKey.(*ecdsa.PrivateKey)
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, NotBefore: a.Root.NotBefore, NotAfter: a.Root.NotAfter,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}, a.Root, key.Public(), a.Key)
	testkit.Check(t, err)
	return pki.PEM("CERTIFICATE", der), issued.KeyPEM
}

func TestSyslogOverTLS(t *testing.T) {
	t.Parallel()
	s, address, ca := site.New(t), testkit.FreeAddress(t), pki.NewAuthority(t)
	s.WriteCertificate(t, ca.Issue(t, "127.0.0.1"))
	s.Write(t, "ca.pem", ca.RootPEM())
	startRsyslog(t, s, address,
		fmt.Sprintf("defaultNetstreamDriverCAFile=%q defaultNetstreamDriverCertFile=%q defaultNetstreamDriverKeyFile=%q", s.Path("ca.pem"), s.Path("cert.pem"), s.Path("key.pem")),
		`streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="x509/name" permittedPeer="kacls.example.com"`)
	s.Configure(t, "audit: {syslog: {address: tls://"+address+", ca_file: trusted.pem, cert_file: client.pem, key_file: client.key}}\n")
	s.Run(t, "keys", "init")
	serveWith := func(trusted *pki.Authority, name string) *site.Process {
		cert, key := issueClient(t, ca, name)
		s.Write(t, "client.pem", cert)
		s.Write(t, "client.key", key)
		s.Write(t, "trusted.pem", trusted.RootPEM())
		return s.Serve(t)
	}

	serveWith(pki.NewAuthority(t), "kacls.example.com").WaitFor(t, "unknown authority")
	s.Server.Stop(t)
	serveWith(ca, "stranger.example.com").WaitFor(t, "did not take the records")
	s.Server.Stop(t)
	if received, _ := os.ReadFile(s.Path("received.txt")); len(received) > 0 {
		t.Fatalf("rsyslog has %s", received)
	}
	serveWith(ca, "kacls.example.com")
	s.Wrap(t, site.Doc, site.DataKey)
	awaitSyslog(t, s)
	if s.Server.Stop(t); strings.Contains(s.Server.Output(), "failing") {
		t.Errorf("the copy failed:\n%s", s.Server.Output())
	}
}

func TestStandardOutputCatchesUp(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, "audit: {stdout: true}\n")
	s.Run(t, "keys", "init")

	// Nobody reads this pipe, and the records are more than it holds.
	unread, pipe, err := os.Pipe()
	testkit.Check(t, err)
	defer unread.Close()
	defer pipe.Close()
	stuck := s.Command(t, "serve")
	stuck.Stdout = pipe
	s.Server = site.Launch(t, stuck)
	s.Server.WaitFor(t, "msg=serving")
	d := s.Open(t)
	sealed := d.Gate.SealedIn(d.Store)
	testkit.Eventually(t, "the first records are sent", func() bool {
		progress, _ := sealed.Get(t.Context(), "copy-stdout")
		return len(regexp.MustCompile(`"[0-9a-f]{16}":1\b`).FindAll(progress, -1)) == 2
	})
	early := make([]byte, 4096)
	n, err := unread.Read(early)
	testkit.Check(t, err)
	for range 8 {
		site.WantAllowed(t, s.MustPost(t, "wrap", s.Tokens(site.Alice, token.RoleWriter, site.Doc).With("key", site.DataKey).With("reason", strings.Repeat("\x01", 4000))))
	}
	// One byte shows that the write has begun which cannot end.
	_, err = unread.Read(make([]byte, 1))
	testkit.Check(t, err)
	s.Wrap(t, site.Doc, site.DataKey)
	s.Server.Stop(t)
	s.Server.WaitFor(t, "a copy of the audit log is behind")
	rest := make([]byte, 1<<20)
	m, err := unread.Read(rest)
	testkit.Check(t, err)

	s.Run(t, "block", "add", "--user", site.Bob)
	s.Serve(t)
	testkit.Eventually(t, "every record is printed", func() bool {
		return uncopied(t, s, "", string(early[:n])+"{"+string(rest[:m])+"\n"+s.Server.Output()) == nil
	})
	if strings.Contains(s.Server.Output(), "keys.init") {
		t.Error("the copy began anew")
	}
}
