// Package backup writes a keyring as a standard age file, which opens without
// the root key, and opens wrapped keys from one.
package backup

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"filippo.io/age"
	"filippo.io/age/armor"

	"kacls/internal/base/durable"
	"kacls/internal/base/secret"
	"kacls/internal/base/textfile"
	"kacls/internal/state/keyring"
)

// header is the first line of the plaintext. The keyring's contents follow.
func header(format keyring.Format) []byte { return fmt.Appendf(nil, "kacls backup %d\n", format) }

func cutHeader(plain []byte) (contents []byte, found bool) {
	for format := keyring.Format(1); format <= keyring.LatestFormat; format++ {
		if contents, found := bytes.CutPrefix(plain, header(format)); found {
			return contents, true
		}
	}
	return nil, false
}

// IdentityFile is the name under which `kacls init` leaves a recovery identity
// beside the configuration, to be taken offline.
const IdentityFile = "recovery-identity.txt"

// Recipient is the public half of a recovery identity: age1...
type Recipient string

// ParseRecipient does not repeat text, which may be the secret half by mistake.
func ParseRecipient(text string) (Recipient, error) {
	r := Recipient(strings.TrimSpace(text))
	_, err := r.parse()
	return r, err
}

func (r Recipient) parse() (age.Recipient, error) {
	if strings.Contains(strings.ToUpper(string(r)), "AGE-SECRET-KEY") {
		return nil, errors.New("this is a recovery identity, a private key that belongs offline; write its public key, which starts with age1")
	}
	all, err := age.ParseRecipients(strings.NewReader(string(r)))
	if err != nil || len(all) != 1 {
		return nil, errors.New("not an age recipient; write the age1... text that `kacls keys recovery-identity` or age-keygen prints")
	}
	return all[0], nil
}

// CreateIdentity writes a new identity file, as age-keygen would. It never
// replaces one.
func CreateIdentity(path string) (Recipient, error) {
	identity, err := age.GenerateX25519Identity()
	if err != nil {
		return "", err
	}
	text := fmt.Appendf(nil, "# Opens backups of a kacls keyring. Keep it offline.\n# public key: %s\n%s\n", identity.Recipient(), identity)
	if err = durable.Create(path, text); errors.Is(err, fs.ErrExist) {
		err = fmt.Errorf("%s exists, and may be all that opens your backups; name another file", path)
	}
	return Recipient(identity.Recipient().String()), err
}

// Encrypt returns a backup that any one of recipients can open.
func Encrypt(ring *keyring.Ring, recipients []Recipient) ([]byte, error) {
	contents, err := ring.Marshal()
	if err != nil {
		return nil, err
	}
	return Seal(secret.New(append(header(ring.Format), contents.Reveal()...)), recipients)
}

// Seal returns an age file that any one of recipients can open.
func Seal(plain secret.Bytes, recipients []Recipient) ([]byte, error) {
	parsed := make([]age.Recipient, len(recipients))
	for i, r := range recipients {
		var err error
		if parsed[i], err = r.parse(); err != nil {
			return nil, err
		}
	}
	var out bytes.Buffer
	w, err := age.Encrypt(&out, parsed...)
	if err != nil {
		return nil, err
	}
	_, err = w.Write(plain.Reveal())
	err = errors.Join(err, w.Close())
	return out.Bytes(), err
}

// Read opens the backup at path with the identities in a file.
func Read(path, identityFile string) (*keyring.Ring, error) {
	plain, err := Open(path, identityFile)
	if err != nil {
		return nil, err
	}
	contents, ok := cutHeader(plain.Reveal())
	if !ok {
		return nil, fmt.Errorf("%s is not a backup of a keyring, or is from a newer release", path)
	}
	ring, err := keyring.Unmarshal(secret.New(contents))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return ring, nil
}

// Open reverses [Seal] for the file at path.
func Open(path, identityFile string) (none secret.Bytes, _ error) {
	identities, err := readIdentities(identityFile)
	if err != nil {
		return none, err
	}
	raw, err := textfile.ReadRaw(path)
	if err != nil {
		return none, err
	}
	var in io.Reader = bytes.NewReader(raw)
	if text, err := textfile.Decode(raw); err == nil && bytes.HasPrefix(bytes.TrimSpace(text), []byte(armor.Header)) {
		in = armor.NewReader(bytes.NewReader(text))
	}
	var plain []byte
	if in, err = age.Decrypt(in, identities...); err == nil {
		plain, err = io.ReadAll(in)
	}
	if _, wrong := errors.AsType[*age.NoIdentityMatchError](err); wrong {
		return none, fmt.Errorf("%s was not made for the recovery identity in %s", path, identityFile)
	} else if err != nil {
		// The library's message quotes the file, which may be a key named by mistake.
		return none, fmt.Errorf("%s is not an age file, or is damaged; copy it again in binary mode, or try another backup", path)
	}
	return secret.New(plain), nil
}

func readIdentities(path string) ([]age.Identity, error) {
	raw, err := textfile.ReadRaw(path)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(raw, []byte("age-encryption.org/")) || bytes.HasPrefix(raw, []byte(armor.Header)) {
		return nil, fmt.Errorf("%s is encrypted: either it is the backup and not the identity, or it needs `age -d` first", path)
	}
	// It may have been typed in from paper, among notes in any code page.
	var keys []string
	lines := textfile.Lines(bytes.NewReader(raw))
	for lines.Scan() {
		line := strings.ToUpper(strings.Join(strings.Fields(strings.TrimLeft(lines.Text(), "\ufeff")), ""))
		if strings.HasPrefix(line, "AGE-SECRET-KEY-") {
			keys = append(keys, line)
		}
	}
	identities, err := age.ParseIdentities(strings.NewReader(strings.Join(keys, "\n")))
	if err != nil || lines.Err() != nil {
		return nil, fmt.Errorf("%s is not a recovery identity, which is a line that starts with AGE-SECRET-KEY-; check it for a typing error", path)
	}
	return identities, nil
}
