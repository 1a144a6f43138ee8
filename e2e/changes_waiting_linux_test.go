package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"kacls/internal/testkit"
	"kacls/internal/testkit/site"
)

// hinderedToken is the Vault token of the process that a test holds up.
const hinderedToken = "hvs.hindered"

// hinderedRoot returns the configuration of a root key in Vault, and a copy of the site
// whose processes meet hinder before each call to it.
func hinderedRoot(t *testing.T, s *site.Site, hinder func()) (config string, hindered *site.Site) {
	t.Helper()
	vault, uri := s.TransitKey(t)
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		isCall := strings.HasPrefix(r.URL.Path, "/v1/transit/")
		if isCall && r.Header.Get("X-Vault-Token") == hinderedToken {
			hinder()
		}
		vault.ServeHTTP(w, r)
	}))
	t.Cleanup(front.Close)
	hindered = new(*s)
	hindered.Env = []string{"VAULT_TOKEN=" + hinderedToken}
	return fmt.Sprintf("root_key: '%s'\n", strings.Replace(uri, vault.URL, front.URL, 1)), hindered
}

// startWithSlowRoot returns a running service whose root key takes so long for each call
// after the start. The commands of s are not slowed.
func startWithSlowRoot(t *testing.T, delay time.Duration) (s *site.Site) {
	t.Helper()
	s = site.New(t)
	var started atomic.Bool
	root, slowed := hinderedRoot(t, s, func() {
		if started.Load() {
			time.Sleep(delay)
		}
	})
	s.Configure(t, root)
	s.Run(t, "keys", "init")
	s.Server = slowed.Serve(t)
	started.Store(true)
	return s
}

func TestSuspendedKeyCommandIsNamedAndStopsNoBlock(t *testing.T) {
	t.Parallel()
	onBothStores(t, func(t *testing.T, store string) {
		s := site.New(t)
		var calls atomic.Int32
		resumed := make(chan struct{})
		root, hindered := hinderedRoot(t, s, func() {
			// The first call opens the keyring. The next is made under the lock.
			if calls.Add(1) > 1 {
				<-resumed
			}
		})
		resume := sync.OnceFunc(func() { close(resumed) })
		defer resume()
		s.Configure(t, store+root)
		s.Run(t, "keys", "init")
		holder := site.Launch(t, hindered.Command(t, "keys", "rotate"))
		testkit.Eventually(t, "the command holds the lock", func() bool { return calls.Load() > 1 })
		testkit.Check(t, holder.Cmd.Process.Signal(syscall.SIGSTOP))
		resume()

		waiter := site.Launch(t, s.Command(t, "keys", "rotate"))
		site.Launch(t, s.Command(t, "block", "add", "--user", site.Bob)).WantSuccess(t)
		waiter.WaitFor(t, fmt.Sprintf("Waiting for process %d of ", holder.Cmd.Process.Pid))

		testkit.Check(t, holder.Cmd.Process.Signal(syscall.SIGCONT))
		holder.WantSuccess(t)
		waiter.WantSuccess(t)
		wantVersions(t, s, "1 enabled", "2 enabled", "3 primary")
		s.RunSays(t, site.Bob, "block", "list")
	})
}

func TestServiceFollowsARotationWithASlowRootKey(t *testing.T) {
	t.Parallel()
	s := startWithSlowRoot(t, 5*time.Second)
	s.Run(t, "keys", "rotate")
	testkit.Eventually(t, "the service wraps under version 2", func() bool {
		reply := wrapAs(t, s, site.Alice)
		return reply.Status == http.StatusOK && site.VersionOf(reply.WrappedKey) == 2
	})
}

func TestNewAuditKeyWaitsForASlowReplica(t *testing.T) {
	t.Parallel()
	s := startWithSlowRoot(t, 3*time.Second)
	blob := s.WrapUnder(t, 1)
	testkit.Eventually(t, "the replica is listed", func() bool {
		_, err := os.Stat(s.Path("data/replicas.json"))
		return err == nil
	})

	s.Run(t, "keys", "rotate-audit")
	// The retired key would sign this, if the replica had not followed.
	s.WantUnwraps(t, blob)
	s.RunSays(t, "The log verifies", "audit", "verify")
	s.RunSays(t, "signs with the new audit key", "audit", "search", "--operation", "audit.probe", "--csv")
}

func TestShutdownDuringAReloadDrains(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	r := site.NewReplicas(t, s, 1, "shutdown_delay: 1m\n")[0]
	s.Run(t, "keys", "init")
	r.Serve(t)
	blob := r.WrapUnder(t, 1)

	// With a pipe for a file, the reload lasts until the test has written it.
	path := s.Path("replica0.yaml")
	text := s.ContentOf(t, "replica0.yaml")
	testkit.Check(t, os.Remove(path))
	testkit.Check(t, syscall.Mkfifo(path, 0o600))
	testkit.Check(t, r.Server.Cmd.Process.Signal(syscall.SIGHUP))
	var pipe *os.File
	testkit.Eventually(t, "the service reads its configuration", func() bool {
		var err error
		pipe, err = os.OpenFile(path, os.O_WRONLY|syscall.O_NONBLOCK, 0)
		return err == nil
	})
	testkit.Check(t, r.Server.Cmd.Process.Signal(syscall.SIGTERM))
	r.WantUnwraps(t, blob)
	_, err := pipe.WriteString(text)
	testkit.Check(t, err)
	testkit.Check(t, pipe.Close())

	testkit.Eventually(t, "the replica is not ready", func() bool { return !site.ReadyAt(t, r.Metrics) })
	r.HTTP.CloseIdleConnections()
	r.WantUnwraps(t, blob)
}
