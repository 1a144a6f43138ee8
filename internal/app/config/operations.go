package config

import (
	"net"
	"net/url"
	"reflect"
	"time"

	"kacls/internal/backend/forward"
	"kacls/internal/core/audit"
	"kacls/internal/core/perimeter"
)

// Audit is what becomes of records once they are written.
type Audit struct {
	// Retention is zero if they are kept for good.
	Retention time.Duration
	Copies    forward.Settings
	// Claims are those that the rules read, and those that the operator lists.
	Claims perimeter.Reads
}

type auditKeys struct {
	Retention time.Duration `yaml:"retention"`
	Stdout    bool          `yaml:"stdout"`
	Claims    claimKeys     `yaml:"claims"`
	Syslog    struct {
		Address  string `yaml:"address"`
		CAFile   string `yaml:"ca_file"`
		CertFile string `yaml:"cert_file"`
		KeyFile  string `yaml:"key_file"`
	} `yaml:"syslog"`
}

func (c *checker) audit(f auditKeys) {
	out := &c.out.Audit
	out.Retention, out.Copies.Stdout = f.Retention, f.Stdout
	if f.Retention != 0 && f.Retention < audit.MinRetention {
		c.Problemf("audit.retention", "records are kept for a day at least; write it in days, like 400d")
	}
	if !c.Has("audit.syslog") {
		return
	}
	u, err := url.Parse(f.Syslog.Address)
	if err != nil || u.Scheme != "tcp" && u.Scheme != "tls" || u.Hostname() == "" || u.Port() == "" || u.User != nil {
		c.Problemf("audit.syslog.address", "not the address of a syslog server; write it like tls://logs.example.com:6514, or tcp://127.0.0.1:514")
		return
	}
	out.Copies.Syslog = forward.Syslog{
		Address: net.JoinHostPort(u.Hostname(), u.Port()), TLS: u.Scheme == "tls",
		CAFile: c.path(f.Syslog.CAFile), CertFile: c.path(f.Syslog.CertFile), KeyFile: c.path(f.Syslog.KeyFile),
	}
	if (f.Syslog.CertFile == "") != (f.Syslog.KeyFile == "") {
		c.Problemf("audit.syslog", "cert_file and key_file go together; write both or neither")
	}
	if u.Scheme == "tcp" && f.Syslog.CAFile+f.Syslog.CertFile != "" {
		c.Problemf("audit.syslog.address", "tcp:// uses no certificate; write tls://")
	}
}

// KeepFixed gives c the settings of running that only a restart can change, and
// returns the keys in which the two differed.
func (c *Config) KeepFixed(running *Config) (keys []string) {
	keep(&keys, "name", &c.Name, running.Name)
	keep(&keys, "listen", &c.Network.Listen, running.Network.Listen)
	keep(&keys, "trusted_proxies", &c.Network.TrustedProxies, running.Network.TrustedProxies)
	keep(&keys, "proxy_protocol", &c.Network.ProxyProtocol, running.Network.ProxyProtocol)
	keep(&keys, "cors_origins", &c.Network.Origins, running.Network.Origins)
	keep(&keys, "metrics_listen", &c.Network.MetricsListen, running.Network.MetricsListen)
	keep(&keys, "shutdown_delay", &c.Network.ShutdownDelay, running.Network.ShutdownDelay)
	keep(&keys, "tls", &c.Network, running.Network) // All that is left of it.
	keep(&keys, "the host names of cse_configuration", &c.Aliases, running.Aliases)
	keep(&keys, "data_dir", &c.DataDir, running.DataDir)
	keep(&keys, "database_url, database_schema or database_password_file", &c.Database, running.Database)
	keep(&keys, "console.listen, console.url or console.tls", &c.Console.ConsoleListener, running.Console.ConsoleListener)
	keep(&keys, "audit.stdout", &c.Audit.Copies.Stdout, running.Audit.Copies.Stdout)
	keep(&keys, "audit.syslog", &c.Audit.Copies.Syslog, running.Audit.Copies.Syslog)
	c.keepFixedAccess(running)
	return keys
}

func keep[T any](keys *[]string, key string, read *T, running T) {
	if !reflect.DeepEqual(*read, running) {
		*keys, *read = append(*keys, key), running
	}
}

// sharesPort reports whether two listeners would ask for the same port.
func sharesPort(a, b string) bool {
	hostA, portA, _ := net.SplitHostPort(a)
	hostB, portB, _ := net.SplitHostPort(b)
	everywhere := func(host string) bool { return host == "" || host == "0.0.0.0" || host == "::" }
	return portA == portB && portA != "" && portA != "0" && (hostA == hostB || everywhere(hostA) || everywhere(hostB))
}
