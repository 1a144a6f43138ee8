package backup_test

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"filippo.io/age"
	"filippo.io/age/armor"
	"github.com/go-json-experiment/json"

	"kacls/internal/app/backup"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
)

var sharedRing = sync.OnceValues(func() (*keyring.Ring, error) { return keyring.New(time.Now()) })

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func theRing(t testing.TB) *keyring.Ring {
	ring, err := sharedRing()
	must(t, err)
	return ring
}

func save(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, content, 0o600))
	return path
}

func newIdentity(t *testing.T) (text string, recipient backup.Recipient) {
	path := filepath.Join(t.TempDir(), "identity")
	recipient, err := backup.CreateIdentity(path)
	must(t, err)
	if _, err := backup.CreateIdentity(path); err == nil {
		t.Fatal("an identity was replaced")
	}
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content), recipient
}

func encrypt(t *testing.T, recipients ...backup.Recipient) []byte {
	data, err := backup.Encrypt(theRing(t), recipients)
	must(t, err)
	return data
}

func TestBackupOpensAsDocumented(t *testing.T) {
	t.Parallel()
	first, firstRecipient := newIdentity(t)
	second, err := age.GenerateX25519Identity()
	must(t, err)
	data := encrypt(t, firstRecipient, backup.Recipient(second.Recipient().String()))
	for _, text := range []string{first, second.String()} {
		identities, err := age.ParseIdentities(strings.NewReader(text))
		must(t, err)
		opened, err := age.Decrypt(bytes.NewReader(data), identities...)
		must(t, err)
		plain, err := io.ReadAll(opened)
		must(t, err)
		header, rest, _ := bytes.Cut(plain, []byte("\n"))
		var contents struct {
			Versions []struct {
				Key []byte `json:"key"`
			} `json:"versions"`
		}
		must(t, json.Unmarshal(rest, &contents))
		if string(header) != "kacls backup 3" || !bytes.Equal(contents.Versions[0].Key, theRing(t).Primary().Key.Reveal()) {
			t.Errorf("the backup begins with %q, or holds another key", header)
		}
	}
}

func TestFilesReadHoweverTheyWereSaved(t *testing.T) {
	t.Parallel()
	identity, recipient := newIdentity(t)
	var armored strings.Builder
	w := armor.NewWriter(&armored)
	_, err := w.Write(encrypt(t, recipient))
	must(t, err)
	must(t, w.Close())
	backups, identities := testkit.AsSaved(armored.String()), testkit.AsSaved(identity)
	backups["from paper"] = encrypt(t, recipient)
	identities["from paper"] = []byte("Tresor Z\xfcrich\n " + strings.ToLower(strings.ReplaceAll(identity, "-1", "-1 ")))
	for name := range identities {
		ring, err := backup.Read(save(t, backups[name]), save(t, identities[name]))
		if err != nil || !ring.Primary().Key.Equal(theRing(t).Primary().Key) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestWrongFilesAreNamedAndNotQuoted(t *testing.T) {
	t.Parallel()
	identity, recipient := newIdentity(t)
	stranger, _ := newIdentity(t)
	_, secretHalf, _ := strings.Cut(strings.TrimSpace(identity), "AGE-SECRET-KEY-1")
	good := string(encrypt(t, recipient))
	for _, c := range []struct{ backup, identity, says string }{
		{good, stranger, "was not made for the recovery identity"},
		{good, strings.Replace(identity, secretHalf, secretHalf[1:], 1), "check it for a typing error"},
		{good, string(recipient), "is not a recovery identity"},
		{good, "", "is not a recovery identity"},
		{identity, good, "it is the backup and not the identity"},
		{"AGE-SECRET-KEY-1" + secretHalf + "\n", identity, "is not an age file"},
		{good[:len(good)-1], identity, "is damaged"},
		{strings.ReplaceAll(good, "\n", "\r\n"), identity, "binary mode"},
		{"", identity, "is not an age file"},
	} {
		_, err := backup.Read(save(t, []byte(c.backup)), save(t, []byte(c.identity)))
		if err == nil || !strings.Contains(err.Error(), c.says) || strings.Contains(err.Error(), secretHalf[5:20]) {
			t.Errorf("got %v, want %q", err, c.says)
		}
	}
	if _, err := backup.ParseRecipient("AGE-SECRET-KEY-1" + secretHalf); err == nil || strings.Contains(err.Error(), secretHalf) {
		t.Errorf("the secret half as a recipient: got %v", err)
	}
}

func TestNewestBackupSortsLast(t *testing.T) {
	t.Parallel()
	ring, now := *theRing(t), time.Now()
	ring.Versions = slices.Clone(ring.Versions)
	var names []string
	for range 11 {
		names = append(names, backup.FileName(&ring, now))
		_, err := ring.Rotate(now, keyring.Material{}, 0)
		must(t, err)
	}
	if !slices.IsSorted(names) {
		t.Errorf("out of order: %q", names)
	}
}
