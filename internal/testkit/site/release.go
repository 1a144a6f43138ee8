package site

import (
	"os/exec"
	"strings"
	"testing"
)

// Release runs another build of kacls in a site's folder. Its methods are those of [Site].
type Release struct {
	Site    *Site
	Program string
}

// Command prepares a run.
func (r Release) Command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	cmd := r.Site.Command(t, args...)
	cmd.Path = r.Program
	return cmd
}

// Run returns all that a command said, which must succeed.
func (r Release) Run(t testing.TB, args ...string) string {
	t.Helper()
	out, err := r.Command(t, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", r.Program, strings.Join(args, " "), err, out)
	}
	return string(out)
}

// RunFails checks that a command fails and says want.
func (r Release) RunFails(t testing.TB, want string, args ...string) {
	t.Helper()
	p := Launch(t, r.Command(t, args...))
	p.WaitFor(t, want)
	<-p.Exited
	if p.Err == nil {
		t.Fatalf("%s %s has succeeded:\n%s", r.Program, strings.Join(args, " "), p.Output())
	}
}

// Serve starts the site's server, and waits until it listens.
func (r Release) Serve(t testing.TB) {
	t.Helper()
	r.Site.Server = Launch(t, r.Command(t, "serve", "--log-level", "debug"))
	r.Site.Server.WaitFor(t, "msg=serving")
}
