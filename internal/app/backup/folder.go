package backup

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"kacls/internal/base/durable"
	"kacls/internal/core/envelope"
	"kacls/internal/core/keys"
	"kacls/internal/state/keyring"
)

// Settings say where backups go by themselves, and who can open them.
type Settings struct {
	// Dir is empty if backups are made by hand alone.
	Dir        string
	Recipients []Recipient
}

// FileName names a backup of ring. The random part keeps two made in one second
// apart.
func FileName(ring *keyring.Ring, now time.Time) string {
	return fmt.Sprintf("%s%s-%s.age", prefix(ring), now.UTC().Format("20060102T150405Z"), strings.ToLower(rand.Text()[:4]))
}

// prefix tells keyrings apart, and says which versions a backup holds. Its zeros
// make the newest backup of a keyring sort last.
func prefix(ring *keyring.Ring) string {
	return fmt.Sprintf("%s%06d-", family(ring), ring.Newest())
}

func family(ring *keyring.Ring) string {
	return fmt.Sprintf("keyring-%.8s-v", strings.ToLower(ring.ID))
}

// Ahead returns the last backup in the folder that, by its name, holds a version
// which ring lacks, and that version. It returns "" and 0 if there is none.
func (s Settings) Ahead(ring *keyring.Ring) (path string, id envelope.VersionID) {
	// A folder that cannot be read shows no backup.
	files, _ := os.ReadDir(s.Dir)
	for _, file := range files {
		var named envelope.VersionID
		if _, err := fmt.Sscanf(file.Name(), family(ring)+"%d-", &named); err == nil && named <= ring.Newest()+keys.MaxLost {
			if _, held := ring.Version(named); !held {
				path, id = filepath.Join(s.Dir, file.Name()), named
			}
		}
	}
	return path, id
}

// Current returns a backup in the folder that, by its name, holds ring's newest
// version, or "". Only a recovery identity can prove that it does.
func (s Settings) Current(ring *keyring.Ring) (string, error) {
	files, err := os.ReadDir(s.Dir)
	var found string
	for _, file := range files {
		if info, err := file.Info(); err == nil && info.Size() > 0 && strings.HasPrefix(file.Name(), prefix(ring)) {
			found = filepath.Join(s.Dir, file.Name())
		}
	}
	return found, err
}

// Write stores a backup of ring in a new file.
func Write(path string, ring *keyring.Ring, recipients []Recipient) error {
	data, err := Encrypt(ring, recipients)
	if err != nil {
		return err
	}
	err = durable.Create(path, data)
	switch {
	case errors.Is(err, fs.ErrExist):
		return fmt.Errorf("%s exists, and a backup never replaces a file; name another", path)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is no folder %s", filepath.Dir(path))
	}
	return err
}

// Write stores a backup of ring in the folder, and returns its path. Without a folder it does nothing.
func (s Settings) Write(ring *keyring.Ring, now time.Time) (string, error) {
	if s.Dir == "" {
		return "", nil
	}
	path := filepath.Join(s.Dir, FileName(ring, now))
	// Not the parents: if the volume is gone, its mount point is no place for a backup.
	err := durable.Mkdir(s.Dir)
	if err == nil {
		err = Write(path, ring, s.Recipients)
	}
	if err != nil {
		return "", fmt.Errorf("backup.dir cannot be written: %w", err)
	}
	return path, nil
}
