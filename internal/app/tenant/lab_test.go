package tenant_test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"kacls/internal/app/backup"
	"kacls/internal/app/config"
	"kacls/internal/app/install"
	"kacls/internal/app/tenant"
	"kacls/internal/backend/custodian/file"
	"kacls/internal/backend/folder"
	"kacls/internal/backend/postgres"
	"kacls/internal/base/address"
	"kacls/internal/base/secret"
	"kacls/internal/core/blocks"
	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/core/takeout"
	"kacls/internal/state"
	"kacls/internal/state/blocklist"
	"kacls/internal/state/grants"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
	"kacls/internal/testkit/custodytest"
	"kacls/internal/testkit/database"

	"github.com/go-json-experiment/json"
	"pgregory.net/rapid"
)

const grantedKeys = 4

var (
	quiet   = slog.New(slog.DiscardHandler)
	dataKey = envelope.DataKey{Key: secret.Random(32), ResourceName: "//googleapis.com/drive/files/doc"}
	users   = []address.Email{"a@example.com", "b@example.com"}
	// documents are those that the model follows.
	documents = []store.Name{keyring.Document, blocklist.Document, grants.Document}
	// rootFiles are both configured, so that a reseal can go back and forth.
	rootFiles = []string{"root.key", "other-root.key"}
)

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// What the resident keys' custodian does.
const (
	sound int32 = iota
	swapped
	absent
)

// origin is the release that a deployment began with.
type origin string

const (
	thisRelease origin = "this release"
	format1     origin = "format1"
	format2     origin = "format2"
)

// lab is a real deployment that can be put back to its first day, which is quicker
// than making its keys again. Only Vault is a stand-in.
type lab struct {
	dir         string
	databaseURL string
	recipient   backup.Recipient
	firstDay    map[origin]files
	// stranger is the backup of another service.
	stranger *keyring.Ring
	configs  map[setup]*config.Config

	vault     *custodytest.Server
	custodian atomic.Int32
}

// setup is one configuration of the lab.
type setup struct {
	mirrored, inDatabase, clone bool
}

type files map[store.Name][]byte

func newLab(t *testing.T, databaseURL string) *lab {
	l := &lab{dir: t.TempDir(), databaseURL: databaseURL, firstDay: map[origin]files{}, configs: map[setup]*config.Config{}}
	l.vault = custodytest.NewServer(t, l.transit(map[int32]*custodytest.VendorKey{sound: {}, swapped: {}}))
	var err error
	l.recipient, err = backup.CreateIdentity(filepath.Join(l.dir, "identity.txt"))
	must(t, err)
	// Both samples have the same root key.
	for _, name := range []string{"root.key", "resident.key"} {
		must(t, os.WriteFile(filepath.Join(l.dir, name), sample(t, format2, name), 0o600))
	}
	_, err = file.Create(filepath.Join(l.dir, rootFiles[1]))
	must(t, err)

	l.stranger, err = keyring.New(time.Now())
	must(t, err)
	_, err = l.stranger.Rotate(time.Now(), keyring.Material{}, 0)
	must(t, errors.Join(err, l.stranger.Disable(1, time.Now())))
	l.stranger.Tenant.URL = "https://stranger.example.com"

	for _, from := range []origin{thisRelease, format1, format2} {
		l.firstDay[from] = l.begin(t, from)
	}
	return l
}

func sample(t rapid.TB, from origin, name string) []byte {
	body, err := os.ReadFile(filepath.Join("../../../e2e/testdata", string(from), name))
	must(t, err)
	return body
}

// begin returns the documents of a deployment with a block and a grant.
func (l *lab) begin(t rapid.TB, from origin) files {
	l.wipe(t)
	var plain setup
	switch from {
	case thisRelease:
		_, err := l.site(t, plain).Create(context.Background())
		must(t, err)
	case format1:
		l.put(t, l.storeOf(t, plain), keyring.Document, sample(t, from, "data/keyring.json"))
		l.put(t, l.storeOf(t, plain), blocklist.Document, sample(t, from, "blocks.json"))
	case format2:
		l.put(t, l.storeOf(t, plain), keyring.Document, sample(t, from, "data/keyring.json"))
		l.put(t, l.storeOf(t, plain), blocklist.Document, sample(t, from, "data/blocks.json"))
	}
	l.furnish(t, plain, from == thisRelease)
	return read(t, l.storeOf(t, plain))
}

// furnish adds the grant that the model spends, and perhaps a first block.
func (l *lab) furnish(t rapid.TB, s setup, withBlock bool) {
	ctx := context.Background()
	d, err := tenant.Open(ctx, l.config(t, s), quiet)
	must(t, err)
	request := takeout.Request{Reason: "why", Seconds: 86400, MaxKeys: grantedKeys}
	id, err := d.Grants.Ask(ctx, state.Author{Email: users[0]}, request, time.Now())
	must(t, err)
	must(t, d.Grants.Approve(ctx, state.Author{Email: users[1]}, id, time.Now()))
	if withBlock {
		_, err = d.Blocks.Add(ctx, state.Author{}, blocks.Target{User: "c@example.com"}, "")
		must(t, err)
	}
	must(t, d.Close())
}

func (l *lab) config(t rapid.TB, s setup) *config.Config {
	if l.configs[s] != nil {
		return l.configs[s]
	}
	text := fmt.Sprintf(`url: http://127.0.0.1:1/v1
workspace_domains: [example.com]
rotate_every: 90d
previous_root_key: file:%s
identity_providers: [{name: corp, issuer: 'http://127.0.0.1:1', audiences: [web]}]
admins: {identity_provider: corp, emails: [%s, %s]}
`, rootFiles[1], users[0], users[1])
	if s.mirrored {
		text += fmt.Sprintf("backup: {dir: backups, recipients: [%s]}\n", l.recipient)
	}
	if s.inDatabase {
		text += "database_url: '" + l.databaseURL + "'\n"
	}
	if s.clone {
		text += "data_dir: clone\n"
	}
	cfg, err := config.Parse(filepath.Join(l.dir, "kacls.yaml"), []byte(text))
	must(t, err)
	l.configs[s] = cfg
	return cfg
}

func (l *lab) site(t rapid.TB, s setup) install.Site {
	return install.Site{Config: l.config(t, s), Logger: quiet}
}

// place is a store or a mirror, as someone sees it who works behind the service's back.
type place struct {
	folder.Documents
	databaseURL string
}

func (l *lab) storeOf(t rapid.TB, s setup) place {
	if s.inDatabase {
		return place{databaseURL: l.databaseURL}
	}
	return place{Documents: folder.Documents{Dir: l.config(t, s).DataDir}}
}

func (l *lab) mirror(t rapid.TB) place {
	cfg := l.config(t, setup{mirrored: true})
	return place{Documents: cfg.Backup.Mirror(cfg.URL).Folder}
}

func (p place) with(t rapid.TB, do func(store.Documents)) {
	if p.databaseURL == "" {
		do(p.Documents)
		return
	}
	s, err := postgres.Open(context.Background(), postgres.Settings{URL: p.databaseURL})
	must(t, err)
	defer s.Close()
	do(s)
}

func read(t rapid.TB, from place) files {
	all := files{}
	from.with(t, func(s store.Documents) {
		for _, name := range documents {
			body, err := s.Get(context.Background(), name)
			if !errors.Is(err, store.ErrNotFound) {
				must(t, err)
				all[name] = body
			}
		}
	})
	return all
}

// put writes a document, or deletes it if body is nil.
func (l *lab) put(t rapid.TB, to place, name store.Name, body []byte) {
	ctx := context.Background()
	switch {
	case to.databaseURL == "" && body == nil:
		must(t, os.RemoveAll(to.Path(name)))
	case to.databaseURL == "":
		must(t, os.MkdirAll(to.Dir, 0o700))
		must(t, os.WriteFile(to.Path(name), body, 0o600))
	case body == nil:
		must(t, database.Exec(ctx, to.databaseURL, fmt.Sprintf("DELETE FROM kacls_documents WHERE name = '%s'", name)))
	default:
		to.with(t, func(s store.Documents) {
			must(t, s.Update(ctx, name, func([]byte) ([]byte, error) { return body, nil }))
		})
	}
}

// wipe loses every store, the mirror and the backups.
func (l *lab) wipe(t rapid.TB) {
	for _, name := range []string{"data", "clone", "backups"} {
		must(t, os.RemoveAll(filepath.Join(l.dir, name)))
		must(t, os.Mkdir(filepath.Join(l.dir, name), 0o700))
	}
	if l.databaseURL != "" {
		// Opening it makes the tables.
		place{databaseURL: l.databaseURL}.with(t, func(store.Documents) {})
		const empty = "DELETE FROM kacls_documents; DELETE FROM kacls_audit; DELETE FROM kacls_audit_heads"
		must(t, database.Exec(context.Background(), l.databaseURL, empty))
	}
}

// addressOf returns one of the addresses at which a resident key answers.
func (l *lab) addressOf(key, mount string) custody.URI {
	return custody.URI(fmt.Sprintf("vault:%s/%s?address=%s", mount, key, l.vault.URL))
}

// nameOf is how the model knows a key. A resident key's name has no part of its address.
func nameOf(id envelope.VersionID, key keyring.Material) string {
	if key.Resident == "" {
		return fmt.Sprintf("%d %x", id, key.Key.Reveal())
	}
	return fmt.Sprintf("%d %s", id, deviceKeyOf(key.Resident))
}

func deviceKeyOf(uri custody.URI) string {
	location, _, _ := strings.Cut(string(uri), "?")
	return path.Base(location)
}

func (l *lab) takeRoots(t rapid.TB, replace bool) (giveBack func()) {
	for _, name := range rootFiles {
		path := filepath.Join(l.dir, name)
		must(t, os.Rename(path, path+".away"))
		if replace {
			_, err := file.Create(path)
			must(t, err)
		}
	}
	return func() {
		for _, name := range rootFiles {
			path := filepath.Join(l.dir, name)
			must(t, os.Rename(path+".away", path))
		}
	}
}

// transit answers as Vault's Transit engine does, for keys of any name.
func (l *lab) transit(keys map[int32]*custodytest.VendorKey) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var in struct {
			Plaintext  []byte `json:"plaintext"`
			Ciphertext string `json:"ciphertext"`
		}
		_ = json.UnmarshalRead(r.Body, &in) // What is missing fails below.
		key, name := keys[l.custodian.Load()], []byte(path.Base(r.URL.Path))
		sealed, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(in.Ciphertext, "vault:v1:"))
		reply := custodytest.Reply(http.StatusBadRequest, map[string][]string{"errors": {"cipher: message authentication failed"}})
		if key == nil {
			reply = http.NotFound
		} else if in.Plaintext != nil {
			text := "vault:v1:" + base64.StdEncoding.EncodeToString(key.Encrypt(in.Plaintext, name)[1:])
			reply = custodytest.Reply(http.StatusOK, map[string]map[string]string{"data": {"ciphertext": text}})
		} else if plain, ok := key.Decrypt(append([]byte{1}, sealed...), name); ok {
			reply = custodytest.Reply(http.StatusOK, map[string]map[string][]byte{"data": {"plaintext": plain}})
		}
		reply(w, r)
	}
}
