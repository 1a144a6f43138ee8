// Package e2e tests the binary that ships, over real HTTP with real signatures.
package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
)

// buildDir holds the built program for the length of the run.
var buildDir string

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "kacls-e2e-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(buildDir)
	defer closeSharedDatabase()
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	// The test cache notices only the files that the test itself looks at, and
	// would otherwise repeat an old result for changed source.
	for _, folder := range []string{"../cmd", "../internal", "../go.mod"} {
		err := filepath.Walk(folder, func(_ string, _ fs.FileInfo, err error) error { return err })
		if err != nil {
			return "", err
		}
	}
	args := []string{"build", "-o", buildDir + string(filepath.Separator)}
	if withRaceDetector() {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "../cmd/kacls")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("building kacls: %w\n%s", err, out)
	}
	return exec.LookPath(filepath.Join(buildDir, "kacls"))
})

// binary returns the path of the built program.
func binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

func withRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
