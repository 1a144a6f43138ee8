package e2e

import (
	"fmt"
	"os"
	"regexp"
	"testing"
)

func TestServiceGuardsItsKeysOnTheHost(t *testing.T) {
	t.Parallel()
	s := startSite(t, "")
	limits, err := os.ReadFile(fmt.Sprintf("/proc/%d/limits", s.server.cmd.Process.Pid))
	check(t, err)
	if !regexp.MustCompile(`Max core file size +0 +0 `).Match(limits) {
		t.Errorf("core dumps are possible:\n%s", limits)
	}
	s.server.stop(t)
	check(t, os.Chmod(s.path("root.key"), 0o644))
	s.runFails(t, "chmod", "serve")
	s.runFails(t, "chmod", "keys", "rotate")
}
