package config

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/base/account"
	"kacls/internal/base/yamlfile"
	"kacls/internal/state/access"
)

// Access is the part of a configuration that says who may do what, as the record of a start
// or a reload holds it. Replicas should agree on it, though their files may differ.
type Access map[string]jsontext.Value

// Digests returns the SHA-256 of each key.
func (a Access) Digests() map[string]string {
	digests := map[string]string{}
	for key, value := range a {
		digests[key] = fmt.Sprintf("%x", sha256.Sum256(value))
	}
	return digests
}

// fixedAccessKeys are the access settings that only a restart can change.
var fixedAccessKeys = []string{"trusted_proxies", "audit.stdout", "audit.syslog"}

func (c *checker) access(f file) {
	// How the console is reached differs between replicas, and admits nobody.
	f.Console.Listen = ""
	f.Console.URL = ""
	f.Console.ClientSecretFile = ""
	f.Console.TLS = consoleKeys{}.TLS
	f.RootKey = c.out.RootKey

	written := yamlfile.Plain(&f)
	c.out.AccessValues = map[string]jsontext.Value{}
	for _, key := range slices.Concat(access.RecordedKeys(), access.UnrecordedKeys()) {
		c.accessValue(written, key)
	}
	c.out.Access = Access{}
	for _, key := range access.RecordedKeys() {
		if value := c.out.AccessValues[key]; value != nil {
			c.out.Access[key] = access.Abridged(value)
		}
	}
}

func (c *checker) accessValue(written map[string]any, key string) {
	outer, inner, nested := strings.Cut(key, ".")
	value := written[outer]
	if nested {
		members, _ := value.(map[string]any)
		value = members[inner]
	}
	if value == nil {
		return
	}
	text, err := json.Marshal(value, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
	if err != nil {
		c.Problemf(yamlfile.Path(key), "cannot be put in the audit log: %v", err)
	}
	c.out.AccessValues[key] = text
}

func (c *Config) keepFixedAccess(running *Config) {
	for _, key := range fixedAccessKeys {
		delete(c.AccessValues, key)
		if value := running.AccessValues[key]; value != nil {
			c.AccessValues[key] = value
		}
	}
}

// AccessSettings returns the settings that decide who gets a key or who hears of it. It
// reads the webhooks' files.
func (c *Config) AccessSettings() access.Settings {
	settings := access.Settings{Values: c.AccessValues}
	for _, w := range c.Webhooks {
		settings.Webhooks = append(settings.Webhooks, w.Stored())
	}
	return settings
}

// ReplicaName tells a service under c from the others on its store.
func (c *Config) ReplicaName() string {
	return fmt.Sprintf("%s (%s)", account.Host(), c.Network.Listen)
}
