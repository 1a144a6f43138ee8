package gmail_test

import (
	"encoding/base64"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-json-experiment/json"

	"kacls/internal/admin/gmail"
	"kacls/internal/app/config"
	"kacls/internal/app/install"
	"kacls/internal/app/tenant"
	"kacls/internal/core/envelope"
	"kacls/internal/testkit/gmailtest"
)

const (
	alice = "alice@example.com"
	bob   = "bob@example.com"

	configuration = `url: http://127.0.0.1:1/v1
workspace_domains: [example.com]
root_key: file:service.key
identity_providers: [{name: corp, issuer: "http://127.0.0.1:1", audiences: [web], domains: [example.com]}]
`
)

type certificate = gmailtest.Certificate

// site is a CA's folder that also holds a deployment.
type site struct {
	*gmailtest.CA
	t *testing.T
	d *tenant.Tenant
}

func newSite(t *testing.T) *site {
	t.Helper()
	s := &site{CA: gmailtest.NewCA(t), t: t}
	cfg, err := config.Load(s.Write("kacls.yaml", configuration))
	check(t, err)
	logger := slog.New(slog.DiscardHandler)
	_, err = install.Site{Config: cfg, Logger: logger}.Create(t.Context())
	check(t, err)
	s.d, err = tenant.Open(t.Context(), cfg, logger)
	check(t, err)
	t.Cleanup(func() { _ = s.d.Close() }) // A test may have closed it.
	return s
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// outcome is what a command said, with paths from the site's folder, and
// "error: " before the error that it ended with.
type outcome struct {
	t    *testing.T
	text string
}

func (s *site) run(command func(gmail.Batch) error) outcome {
	var out strings.Builder
	if err := command(gmail.Batch{Tenant: s.d, Report: &gmail.Report{Out: &out, Err: &out}}); err != nil {
		out.WriteString("error: " + err.Error())
	}
	return outcome{s.t, filepath.ToSlash(strings.ReplaceAll(out.String(), s.Dir+string(filepath.Separator), ""))}
}

func (o outcome) says(texts ...string) outcome {
	o.t.Helper()
	for _, text := range texts {
		if !strings.Contains(o.text, text) {
			o.t.Errorf("the output lacks %q:\n%s", text, o.text)
		}
	}
	return o
}

func (o outcome) succeeds() outcome {
	o.t.Helper()
	if strings.Contains(o.text, "error: ") || strings.Contains(o.text, "failed") {
		o.t.Fatalf("the command failed:\n%s", o.text)
	}
	return o
}

// wrap goes from the folder in to the folder out.
func (s *site) wrap(o gmail.WrapOptions) outcome {
	o.Folder, o.Out = s.Path("in"), s.Path("out")
	return s.run(func(b gmail.Batch) error { return b.Wrap(s.t.Context(), o) })
}

func (s *site) rewrap(from, to string, renames ...string) outcome {
	return s.run(func(b gmail.Batch) error {
		return b.Rewrap(s.t.Context(), gmail.RewrapOptions{Folder: s.Path(from), Out: s.Path(to), Renames: renames})
	})
}

func (s *site) wrapped(name string) string {
	s.t.Helper()
	var file map[string]string
	check(s.t, json.Unmarshal([]byte(s.Read(name)), &file))
	return file["wrapped_private_key"]
}

func (s *site) open(name string) (envelope.PrivateKey, envelope.VersionID) {
	s.t.Helper()
	blob, err := base64.StdEncoding.DecodeString(s.wrapped(name))
	check(s.t, err)
	key, version, err := envelope.OpenPrivateKey(s.t.Context(), s.d.Keys, blob)
	check(s.t, err)
	return key, version
}

func (s *site) names(folder string) string {
	entries, _ := os.ReadDir(s.Path(folder)) // A missing folder has none.
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return strings.Join(names, " ")
}
