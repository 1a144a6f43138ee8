package e2e

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// atTerminal runs a command on a terminal of its own, and returns what that showed.
func atTerminal(t *testing.T, s *site.Site, typed, command string) (string, error) {
	t.Helper()
	person, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	testkit.Check(t, err)
	defer person.Close()
	testkit.Check(t, unix.IoctlSetPointerInt(int(person.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(person.Fd()), unix.TIOCGPTN)
	testkit.Check(t, err)
	program, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	testkit.Check(t, err)
	_, err = person.WriteString(typed)
	testkit.Check(t, err)
	cmd := s.Command(t, strings.Fields(command)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = program, program, program
	err = cmd.Run()
	testkit.Check(t, program.Close())
	shown, _ := io.ReadAll(person) // A closed terminal ends in an error.
	return string(shown), err
}

func TestKeysDisableAsksOnATerminal(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "")
	s.Wrap(t, site.Doc, site.DataKey)
	s.Server.Stop(t)
	s.Run(t, "keys", "rotate")
	for _, c := range []struct {
		typed, flags string
		want         keyring.State
	}{{"\n", "", keyring.Enabled}, {"no\n", "", keyring.Enabled}, {"Y\n", "", keyring.Disabled}, {"no\n", " --yes", keyring.Disabled}} {
		shown, err := atTerminal(t, s, c.typed, "keys disable 1"+c.flags)
		if s.KeyVersions(t)[0].State != c.want || (err == nil) != (c.want == keyring.Disabled) ||
			!strings.Contains(shown, "to protect: 1. Last use: 20") || strings.Contains(shown, "[y/N]") != (c.flags == "") {
			t.Errorf("%+v: got %v and %s", c, err, shown)
		}
		if err == nil {
			s.Run(t, "keys", "enable", "1")
		}
	}
}
