// Package config turns the configuration file into validated settings. The
// packages below it take plain values and do not import it.
// docs/reference/configuration.md describes every key.
package config

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/app/backup"
	"kacls/internal/app/cseconfig"
	"kacls/internal/backend/forward"
	"kacls/internal/backend/postgres"
	"kacls/internal/base/address"
	"kacls/internal/base/textfile"
	"kacls/internal/base/weburl"
	"kacls/internal/base/yamlfile"
	"kacls/internal/core/custody"
	"kacls/internal/core/perimeter"
	"kacls/internal/core/service"
	"kacls/internal/core/tally"
	"kacls/internal/core/token"
)

// Config is a configuration without mistakes. Its paths are ready to open.
type Config struct {
	// Path is the file that it was read from.
	Path string
	// Digest is the SHA-256 of that file.
	Digest [sha256.Size]byte
	// Warnings are in the order of their lines.
	Warnings []Warning
	Access   Access
	// AccessValues are all the access settings but the webhooks, as they are written.
	AccessValues map[string]jsontext.Value

	URL              weburl.Base
	Name             string
	WorkspaceDomains []address.Domain
	Network          Network

	// One of DataDir and Database is set.
	DataDir  string
	Database postgres.Settings

	RootKey custody.URI
	// PreviousRootKey is tried second. It is empty outside a change of root.
	PreviousRootKey custody.URI
	// RotateEvery is zero if keys are rotated by hand alone.
	RotateEvery time.Duration
	Backup      backup.Settings
	Audit       Audit
	Webhooks    []forward.Webhook

	Tokens token.Settings
	Labels perimeter.Labels
	Policy perimeter.Policy
	Admins service.Admins
	Limits tally.Limits
	// ImportFrom lists the key services that rewrap may call.
	ImportFrom []weburl.Base
	Console    Console

	// CSEConfiguration is nil if the service does not publish that file.
	CSEConfiguration *cseconfig.File
	// Aliases are the host names at which it does.
	Aliases []string
}

// Dir returns the folder that relative paths start from.
func (c *Config) Dir() string { return filepath.Dir(c.Path) }

// file is the configuration as it is written.
type file struct {
	URL              string   `yaml:"url"`
	Name             string   `yaml:"name"`
	WorkspaceDomains []string `yaml:"workspace_domains"`
	networkKeys

	storageKeys
	keyringKeys
	Audit auditKeys `yaml:"audit"`

	IdentityProviders    []providerEntry   `yaml:"identity_providers"`
	AuthorizationIssuers []authorizerEntry `yaml:"authorization_issuers"`
	CSEConfiguration     cseKeys           `yaml:"cse_configuration"`
	ClockLeeway          *time.Duration    `yaml:"clock_leeway"`
	Labels               []labelEntry      `yaml:"labels"`
	Perimeters           []ruleEntry       `yaml:"perimeters"`
	Limits               []limitEntry      `yaml:"limits"`
	Notify               notifyKeys        `yaml:"notify"`
	Admins               adminKeys         `yaml:"admins"`
	Migration            migrationKeys     `yaml:"migration"`
	Console              consoleKeys       `yaml:"console"`
}

// Load reads the file at path. Mistakes in it come as one [*yamlfile.Error].
func Load(path string) (*Config, error) {
	raw, err := textfile.ReadRaw(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no configuration at %s; name one with --config or KACLS_CONFIG", path)
	} else if err != nil {
		return nil, fmt.Errorf("reading the configuration: %w", err)
	}
	return Parse(path, raw)
}

// Parse reads raw as if it were the file at path. It contacts no server.
func Parse(path string, raw []byte) (*Config, error) {
	var f file
	document, err := yamlfile.Decode(path, raw, &f)
	if err != nil {
		return nil, err
	}
	c := &checker{document, &Config{Path: path, Digest: sha256.Sum256(raw)}}
	c.pasted()
	c.service(&f)
	c.network(&f.networkKeys)
	c.storage(f.storageKeys)
	c.keyring(&f.keyringKeys)
	c.audit(f.Audit)
	c.tokens(&f)
	c.cseConfiguration(f.CSEConfiguration)
	c.labels(f.Labels)
	c.perimeters(f.Perimeters)
	c.limits(f.Limits)
	c.notify(f.Notify)
	c.recordedClaims(f.Audit.Claims)
	c.admins(f.Admins)
	c.migration(f.Migration)
	c.console(&f.Console)
	c.access(f)
	if err := document.Err(); err != nil {
		return nil, err
	}
	c.deadConditions()
	return c.out, nil
}

// checker fills out, and goes on after a mistake so that all are found at once.
type checker struct {
	*yamlfile.Document
	out *Config
}

func (c *checker) service(f *file) {
	if f.URL == "" {
		c.Problemf("url", "missing; write the URL that you enter in the Admin console, like url: https://kacls.example.com/v1")
	} else {
		c.out.URL = c.baseURL("url", f.URL)
	}
	c.out.Name = cmp.Or(f.Name, c.out.URL.Host())
	if len(f.WorkspaceDomains) == 0 {
		c.Problemf("workspace_domains", "missing; list your Google Workspace domains, like workspace_domains: [example.com]")
	}
	for i, text := range f.WorkspaceDomains {
		c.out.WorkspaceDomains = append(c.out.WorkspaceDomains, c.domain(yamlfile.Path("workspace_domains").Index(i), text))
	}
}

// baseURL does not repeat the value, which may hold a password.
func (c *checker) baseURL(at yamlfile.Path, text string) weburl.Base {
	base, err := weburl.ParseBase(text)
	if err != nil {
		c.Problemf(at, "%v", err)
	}
	return base
}

func (c *checker) domain(at yamlfile.Path, text string) address.Domain {
	domain, err := address.ParseDomain(text)
	if err != nil {
		c.Problemf(at, "%q is %v", text, err)
	}
	return domain
}

func (c *checker) path(text string) string {
	if text == "" || filepath.IsAbs(text) {
		return text
	}
	return filepath.Join(c.out.Dir(), text)
}

// unique reports a value that an earlier item of the same list has too.
type unique map[string]yamlfile.Path

func (u unique) check(c *checker, at yamlfile.Path, value, advice string) {
	if first, taken := u[value]; taken {
		c.Problemf(at, "%q is already on line %d; %s", value, c.Line(first), advice)
		return
	}
	u[value] = at
}
