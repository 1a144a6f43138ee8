package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"kacls/internal/app/config"
	"kacls/internal/base/address"
	"kacls/internal/core/token"
	"kacls/internal/testkit"
)

const smallest = `url: https://kacls.example.com/v1
tls: {proxy: true}
workspace_domains: [example.com]
identity_providers:
  - issuer: https://login.example.com
    audiences: [web]
`

const full = `url: https://kacls.example.com/v1
name: Clés
listen: 0.0.0.0:8443
tls: {cert_file: cert.pem, key_file: key.pem}
trusted_proxies: [10.0.0.0/8]
cors_origins: [https://tools.example.com]
workspace_domains: [example.com]
clock_leeway: 5m
identity_providers:
  - name: corp
    issuer: https://login.test
    audiences: [web, 0123]
    domains: [example.com]
  - name: visitors
    issuer: https://guests.test
    audiences: [web]
    domains: ["*"]
    guests: true
perimeters:
  - name: staff
    require: |
      !guest &&
      app == "drive"
admins: {identity_provider: corp, emails: [security@example.com]}
migration: {import_from: [https://old.example.com/v1], export_to: [https://new.example.com/v1]}
`

func parse(t *testing.T, text string) *config.Config {
	t.Helper()
	cfg, err := config.Parse(filepath.Join("etc", "kacls.yaml"), []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

// meaning prints a configuration without the digest of its bytes, and with its
// rules as source, since compiled programs cannot be compared.
func meaning(cfg *config.Config) string {
	settings := *cfg
	// These keep the text as it is written.
	clear(settings.Digest[:])
	settings.Access = nil
	settings.AccessValues = nil
	return fmt.Sprintf("%+v", settings)
}

func TestDefaults(t *testing.T) {
	cfg := parse(t, smallest)
	provider := cfg.Tokens.Providers[0]
	for what, right := range map[string]bool{
		"name":         cfg.Name == "kacls.example.com",
		"listen":       cfg.Network.Listen == ":443",
		"data_dir":     cfg.DataDir == filepath.Join("etc", "data"),
		"root_key":     cfg.RootKey == "file:root.key",
		"clock_leeway": cfg.Tokens.Leeway == time.Minute,
		"issuers":      slices.Equal(cfg.Tokens.Authorizers, token.GoogleAuthorizers()),
		"provider":     provider.Name == "login.example.com" && provider.EmailClaim == "email" && !provider.Guests,
		"discovery":    provider.Keys == token.Source{Discover: "https://login.example.com"},
		"domains":      slices.Equal(provider.Domains, []address.Domain{"example.com"}) && !provider.OtherDomains,
		"admins":       len(cfg.Admins.Emails) == 0 && cfg.Admins.PerMinute == 12_000,
		"peers":        len(cfg.ImportFrom)+len(cfg.Tokens.Peers) == 0,
	} {
		if !right {
			t.Errorf("%s has the wrong default in %s", what, meaning(cfg))
		}
	}
	local := strings.NewReplacer("https://kacls.example.com", "http://[::1]:8080", "tls: {proxy: true}\n", "").Replace(smallest)
	if got := parse(t, local).Network.Listen; got != "[::1]:8080" {
		t.Errorf("a loopback url listens on %s", got)
	}
}

func TestEverySavedFormMeansTheSame(t *testing.T) {
	want := meaning(parse(t, full))
	for _, value := range []string{"Clés", "[web 0123]", "!guest &&\napp", "security@example.com", "https://new.example.com/v1"} {
		if !strings.Contains(want, value) {
			t.Errorf("%q is lost from %s", value, want)
		}
	}
	forms := testkit.AsSaved(full)
	forms["letter case"] = []byte(strings.NewReplacer("example.com", "Example.COM", "security", "Security", "true", "TRUE").Replace(full))
	for name, raw := range forms {
		if got := meaning(parse(t, string(raw))); got != want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, want)
		}
	}
}

func TestKeySetFileIsBesideTheConfiguration(t *testing.T) {
	const keySet = `{"keys": [{"kty": "EC", "crv": "P-256", "x": "axfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpY", "y": "T-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU"}]}`
	dir := t.TempDir()
	for name, text := range map[string]string{"keys.json": keySet, "kacls.yaml": smallest + "    jwks_file: keys.json\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cfg, err := config.Load(filepath.Join(dir, "kacls.yaml"))
	if err != nil || cfg.Tokens.Providers[0].Keys != (token.Source{File: filepath.Join(dir, "keys.json")}) {
		t.Errorf("got %+v, %v", cfg, err)
	}
}
