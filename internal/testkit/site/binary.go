package site

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"testing"

	"kacls/internal/testkit/database"
)

// buildDir holds the built program for the length of the run.
var buildDir string

// Main runs the tests, and then removes the program and the database that they shared.
func Main(m *testing.M) {
	// These tests mostly wait for a service's next look, so more can run than there are
	// processors. The command line is parsed later, and so overrides this.
	if err := flag.Set("test.parallel", strconv.Itoa(max(6, runtime.GOMAXPROCS(0)))); err != nil {
		panic(err)
	}
	var err error
	if buildDir, err = os.MkdirTemp("", "kacls-e2e-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(buildDir)
	defer database.CloseShared()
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
	if WithRaceDetector() {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "../cmd/kacls")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("building kacls: %w\n%s", err, out)
	}
	return exec.LookPath(filepath.Join(buildDir, "kacls"))
})

// Binary returns the path of the built program.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// WithRaceDetector reports whether the tests, and so the program, are built with -race.
func WithRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
