package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/cookiejar"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"kacls/internal/app/tenant"
	"kacls/internal/backend/folder"
	"kacls/internal/base/address"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/demo/sandbox"
	"kacls/internal/testkit/database"
)

// bigLog measures the commands and the console's pages over a large log.
func (l *lab) bigLog() error {
	console, err := freeAddress()
	if err != nil {
		return err
	}
	l.issuers.OfferSignIn("console", "http://"+console+"/callback", []sandbox.Account{{Email: adminEmail}})
	settings := fmt.Sprintf("%sconsole: {listen: '%s', url: 'http://%[2]s', client_id: console}\n", withAdmin, console)
	if err := errors.Join(l.bigLogIn("a folder", settings, "http://"+console), l.endPart()); err != nil {
		return err
	}
	setting, err := l.newDatabase()
	if errors.Is(err, database.ErrMissing) {
		return skipped("PostgreSQL", err)
	} else if err != nil {
		return err
	}
	return l.bigLogIn("PostgreSQL", settings+setting, "http://"+console)
}

func (l *lab) bigLogIn(store, settings, console string) error {
	s, err := l.newSite("log", settings)
	if err != nil {
		return err
	}
	// The console's health check calls the service's URL, which must lead nowhere else.
	text, err := os.ReadFile(s.configPath())
	if err == nil {
		err = os.WriteFile(s.configPath(), bytes.ReplaceAll(text, []byte(serviceURL), []byte("http://"+s.address+"/v1")), 0o600)
	}
	if err != nil {
		return err
	}
	d, err := s.open()
	if err != nil {
		return err
	}
	start := time.Now()
	if err := l.fill(d); err != nil {
		return err
	}
	fmt.Printf("\n%d records in %s, written in %.0f s\n", l.records, store, time.Since(start).Seconds())
	// The service indexes and counts in the background, as the records come.
	if f, ok := d.Store.(folder.Store); ok {
		start = time.Now()
		if err := (&folder.Indexer{Folder: f.AuditFolder}).Update(l.ctx); err != nil {
			return err
		}
		fmt.Printf("  %d MB; indexed in %.0f s, in %d MB\n", sizeOf(f.AuditFolder.Dir)/1e6, time.Since(start).Seconds(), sizeOf(f.AuditFolder.Dir+"-index")/1e6)
	}
	start = time.Now()
	if err := d.Census.Update(l.ctx); err != nil {
		return err
	}
	fmt.Printf("  each key version's documents counted in %.0f s\n", time.Since(start).Seconds())
	for _, args := range []string{
		"audit search --user " + emailOf(7), "audit search --csv", "audit verify", "audit summary --by resource",
		"audit extract --user " + emailOf(7), "migration status", "keys list",
	} {
		if err := s.timeCommand(strings.Fields(args)); err != nil {
			return err
		}
	}
	// The console begins to listen after the service does.
	s.address = strings.TrimPrefix(console, "http://")
	service, err := s.serve()
	if err != nil {
		return err
	}
	if err := l.timePages(console); err != nil {
		return err
	}
	fmt.Printf("  the service took %.0f MB at most\n", service.peakMemory())
	return nil
}

func idOf(i int) string { return fmt.Sprintf("%08x%016x", i/1000, uint64(i)*0x9e3779b97f4a7c15) } //nolint:gosec // Not negative.

// fill writes a month of records. The rare kinds are at its start, as far as can
// be from the first page.
func (l *lab) fill(d *tenant.Tenant) error {
	const month = 30 * 24 * time.Hour
	first, gap := time.Now().Add(-month), month/time.Duration(l.records)
	var (
		next    atomic.Int64
		writers sync.WaitGroup
		errs    = make([]error, 1000)
	)
	for w := range errs {
		writers.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(w))) //nolint:gosec // No secret.
			for i := int(next.Add(1)) - 1; i < l.records && errs[w] == nil && l.ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				user := random.IntN(2000)
				r := audit.Record{
					Time: first.Add(gap * time.Duration(i)), RequestID: idOf(i), Operation: protocol.Unwrap, Outcome: audit.Allowed,
					User: address.Email(emailOf(user)), ResourceName: resourceOf(random.IntN(l.records / 25)), Reason: "{client:'drive' op:'read'}",
					App: "drive", Role: "reader", IdentityProvider: "corp", EmailType: "google", KeyVersion: 1, ClientIP: netip.MustParseAddr("192.0.2.1"),
				}
				switch {
				case i < 30:
					r.Operation, r.WouldRefuse = protocol.PrivilegedUnwrap, []string{"trial"}
				case i%10 == 0:
					r.Operation = protocol.Wrap
				case i%10 == 5:
					r.Operation, r.User, r.Role, r.Peer = protocol.Rewrap, "", string(token.RoleMigrator), "https://old.example.com/v1"
					if r.ResourceName = resourceOf(random.IntN(l.records / 10)); i%7 == 0 {
						r.Outcome, r.Refusal, r.KeyVersion = audit.Refused, protocol.PeerNotAllowed, 0
					}
				case i%49 == 0 && user != 7:
					r.Outcome, r.Refusal = audit.Refused, protocol.AuthnExpired
				}
				errs[w] = d.Audit.Append(r)
				d.Activity.Note(&r)
			}
		})
	}
	writers.Wait()
	return errors.Join(cmp.Or(errs...), l.ctx.Err(), d.Activity.SaveTraffic(l.ctx), d.Activity.SaveUsage(l.ctx))
}

func (s *site) timeCommand(args []string) error {
	var complaint strings.Builder
	cmd, start, done := s.command(s.binary, args...), time.Now(), make(chan error, 1)
	cmd.Stderr = &complaint
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() { done <- cmd.Wait() }()
	for peak := 0.0; ; {
		select {
		case err := <-done:
			if err != nil {
				return fmt.Errorf("kacls %v: %w\n%s", args, err, &complaint)
			}
			busy := cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
			memoryVerdict(fmt.Sprintf("kacls %s, in %.1f s (%.1f s of CPU)", strings.Join(args, " "), time.Since(start).Seconds(), busy.Seconds()), peak)
			return nil
		case <-time.After(10 * time.Millisecond):
			peak = max(peak, megabytes(cmd.Process.Pid, "VmHWM:"))
		}
	}
}

func (l *lab) timePages(console string) error {
	jar, err := cookiejar.New(nil)
	if err != nil {
		return err
	}
	browser := &http.Client{Jar: jar}
	get := func(url string) (*http.Response, string, error) {
		response, err := browser.Get(url)
		if err != nil {
			return nil, "", err
		}
		defer response.Body.Close()
		page, err := io.ReadAll(response.Body)
		return response, string(page), err
	}
	chooser, _, err := get(console + "/signin") //nolint:bodyclose // get closes it.
	if err != nil {
		return err
	}
	if _, _, err := get(chooser.Request.URL.String() + "&login_hint=" + adminEmail); err != nil { //nolint:bodyclose // get closes it.
		return err
	}
	const rows, none = "<tbody>", "No record"
	user, resource := "/audit?user="+emailOf(7), "resource="+url.QueryEscape(resourceOf(7))
	for _, page := range [][2]string{
		{"/", "privilegedunwrap"}, {"/rules", "trial"}, {"/keys", "primary"}, {"/blocks", "Nothing is blocked"}, {"/takeout", "No grant"},
		{"/user?user=" + emailOf(7), rows},
		{"/audit", rows}, {user, rows}, {"/audit?" + resource, rows}, {"/audit?outcome=refused", rows}, {"/audit?operation=privilegedunwrap", rows},
		{"/audit?request_id=" + idOf(100), "In the log"}, {"/audit?until=29d", rows},
		{user + "&outcome=refused", none}, {"/audit?user=nobody@example.com", none}, {"/audit?refusal=not_admin", none},
		{"/audit?operation=wrap&outcome=refused", none}, {user + "&refusal=authentication_expired", none},
	} {
		var slowest time.Duration
		for range l.rounds {
			start := time.Now()
			if _, text, err := get(console + page[0]); err != nil || !strings.Contains(text, page[1]) { //nolint:bodyclose // get closes it.
				return errors.Join(err, fmt.Errorf("%s lacks %q", page[0], page[1]))
			}
			slowest = max(slowest, time.Since(start))
		}
		verdict(slowest < time.Second, "%-78.78s %4.0f ms at worst", page[0], milliseconds(slowest))
	}
	return nil
}
