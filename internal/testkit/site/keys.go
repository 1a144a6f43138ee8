package site

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/app/activity"
	"kacls/internal/app/backup"
	"kacls/internal/app/tenant"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
	"kacls/internal/demo/sandbox"
	"kacls/internal/state"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
	"kacls/internal/testkit/custodytest"
)

// WithBackups makes identity.txt, and returns the configuration of a backup
// folder for it.
func (s *Site) WithBackups(t testing.TB) string {
	t.Helper()
	recipient, err := backup.CreateIdentity(s.Path("identity.txt"))
	testkit.Check(t, err)
	return fmt.Sprintf("backup: {dir: backups, recipients: [%s]}\n", recipient)
}

// BackupFiles returns the paths in order of age.
func (s *Site) BackupFiles(t testing.TB) []string {
	t.Helper()
	paths, err := filepath.Glob(s.Path("backups/*.age"))
	testkit.Check(t, err)
	return paths
}

// NewestBackup returns the path of the latest backup.
func (s *Site) NewestBackup(t testing.TB) string {
	t.Helper()
	return slices.Max(s.BackupFiles(t))
}

// KeyVersions returns what `kacls keys list` shows.
func (s *Site) KeyVersions(t testing.TB) (versions []activity.KeyVersion) {
	t.Helper()
	testkit.Check(t, json.Unmarshal([]byte(s.Run(t, "keys", "list", "--json")), &versions))
	return versions
}

// VersionOf reads the header of a blob.
func VersionOf(blob []byte) envelope.VersionID {
	return envelope.VersionID(binary.BigEndian.Uint32(blob[2:]))
}

// WrapUnder waits until the service wraps under a version, and returns such a blob.
func (s *Site) WrapUnder(t testing.TB, id envelope.VersionID) IssuedBlob {
	t.Helper()
	b := IssuedBlob{Resource: Doc, Key: []byte(rand.Text())}
	testkit.Eventually(t, fmt.Sprint("the service wraps under version ", id), func() bool {
		b.Blob = s.Wrap(t, Doc, b.Key)
		return VersionOf(b.Blob) == id
	})
	return b
}

// UnwrapUntil returns the first reply that has status.
func (s *Site) UnwrapUntil(t testing.TB, b IssuedBlob, status int) (reply sandbox.Reply) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint("an unwrap gives ", status), func() bool {
		reply = s.Unwrap(t, b.Resource, b.Blob)
		return reply.Status == status
	})
	return reply
}

// WantUnwraps checks that each blob gives its key back.
func (s *Site) WantUnwraps(t testing.TB, blobs ...IssuedBlob) {
	t.Helper()
	for _, b := range blobs {
		WantKey(t, s.Unwrap(t, b.Resource, b.Blob), b.Key)
	}
}

// keyActs returns each record of a keys command as "rotate 2 allowed", by time.
func (s *Site) keyActs(t testing.TB) (acts []string) {
	t.Helper()
	records := s.Records(t)
	slices.SortStableFunc(records, func(a, b auditlog.Entry) int { return a.Time.Compare(b.Time) })
	for _, r := range records {
		if name, ok := strings.CutPrefix(string(r.Operation), "keys."); ok {
			acts = append(acts, fmt.Sprint(name, " ", r.KeyVersion, " ", r.Outcome))
			if r.Operator == "" {
				t.Errorf("%+v names no operator", r.Record)
			}
		}
	}
	return acts
}

// WantKeyActs checks the records of keys commands, each as "rotate 2 allowed".
func (s *Site) WantKeyActs(t testing.TB, want ...string) {
	t.Helper()
	if got := s.keyActs(t); !slices.Equal(got, want) {
		t.Errorf("the log has %q, want %q", got, want)
	}
}

// TransitKey stands in for one key of Vault's Transit engine, and returns its URI.
func (s *Site) TransitKey(t *testing.T) (*custodytest.Server, string) {
	t.Helper()
	var key custodytest.VendorKey
	vault := custodytest.NewServer(t, func(w http.ResponseWriter, r *http.Request) {
		var in struct {
			Plaintext  []byte `json:"plaintext"`
			Ciphertext string `json:"ciphertext"`
		}
		_ = json.UnmarshalRead(r.Body, &in) // What is missing fails below.
		sealed, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(in.Ciphertext, "vault:v1:"))
		reply := custodytest.Reply(http.StatusBadRequest, map[string][]string{"errors": {"cipher: message authentication failed"}})
		if r.URL.Path == "/v1/transit/encrypt/k" {
			text := "vault:v1:" + base64.StdEncoding.EncodeToString(key.Encrypt(in.Plaintext, nil)[1:])
			reply = custodytest.Reply(http.StatusOK, map[string]map[string]string{"data": {"ciphertext": text}})
		} else if plain, ok := key.Decrypt(append([]byte{1}, sealed...), nil); ok {
			reply = custodytest.Reply(http.StatusOK, map[string]map[string][]byte{"data": {"plaintext": plain}})
		}
		reply(w, r)
	})
	s.Env = append(s.Env, "VAULT_TOKEN=hvs.test")
	return vault, "vault:transit/k?address=" + vault.URL
}

// WantRecovered runs `kacls recover` in a folder with no configuration.
func (s *Site) WantRecovered(t *testing.T, file string, blobs ...IssuedBlob) {
	t.Helper()
	if !filepath.IsAbs(file) {
		file = s.Path(file)
	}
	var input bytes.Buffer
	for _, b := range blobs {
		fmt.Fprintf(&input, "{\"wrapped_key\": %q}\n", base64.StdEncoding.EncodeToString(b.Blob))
	}
	cmd := s.Command(t, "recover", "--backup", file, "--identity", s.Path("identity.txt"))
	cmd.Dir, cmd.Stdin = t.TempDir(), &input
	out, err := cmd.CombinedOutput()
	lines := slices.Collect(bytes.Lines(out))
	if err != nil || len(lines) != len(blobs) {
		t.Fatalf("got %v and\n%s", err, out)
	}
	for i, b := range blobs {
		var got backup.Recovered
		testkit.Check(t, json.Unmarshal(lines[i], &got))
		if !bytes.Equal(got.Key, b.Key) || got.ResourceName != b.Resource || got.KeyVersion != VersionOf(b.Blob) {
			t.Errorf("got %s, want the key %q", lines[i], b.Key)
		}
	}
}

// AgePrimary makes the keyring of a site that is not running look older.
func (s *Site) AgePrimary(t testing.TB, days int) {
	t.Helper()
	s.rewriteKeyring(t, func(ring *keyring.Ring) {
		for i := range ring.Versions {
			if v := &ring.Versions[i]; v.State == keyring.Primary {
				v.Promoted = v.Promoted.AddDate(0, 0, -days)
			}
		}
	})
}

// rewriteKeyring stores an edited keyring in the place of the present one, as no command could.
func (s *Site) rewriteKeyring(t testing.TB, edit func(*keyring.Ring)) {
	t.Helper()
	keys := s.Open(t).Keys
	ring := keys.Ring().Clone()
	edit(ring)
	_, err := keys.Install(t.Context(), keyring.Installation{
		Act:         state.Act{Record: audit.Record{Operation: protocol.DatabaseImport}},
		Choose:      func([]byte, *audit.Record) (*keyring.Ring, error) { return ring, nil },
		BeforeStore: func(*keyring.Ring) error { return nil },
	})
	testkit.Check(t, err)
}

// BackdateDisable has a disabled version look as if it had served its wait.
func (s *Site) BackdateDisable(t testing.TB, id envelope.VersionID) {
	t.Helper()
	testkit.Check(t, s.Open(t).Keys.Note(t.Context(), func(ring *keyring.Ring) error {
		return errors.Join(ring.Enable(id, time.Now()), ring.Disable(id, time.Now().AddDate(0, 0, -31)))
	}))
}

// Block adds a block in this process.
func Block(t testing.TB, d *tenant.Tenant, target blocks.Target) {
	t.Helper()
	_, err := d.Blocks.Add(t.Context(), state.Author{}, target, "")
	testkit.Check(t, err)
}
