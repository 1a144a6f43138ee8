package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"kacls/internal/app/tenant"
	"kacls/internal/backend/certificate"
	"kacls/internal/backend/forward"
	"kacls/internal/base/schedule"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/keyring"
)

// startNotifying takes the public listener's certificate, or nil.
func (t *hosted) startNotifying(cert certificate.Source) {
	t.Chores.Every("notify_webhooks", time.Second, 30*time.Second, t.notify)
	watches := t.watches(cert)
	t.Chores.Every("record_troubles", time.Second, 30*time.Second, func(context.Context) (err error) {
		// The records are for the webhooks. Metrics and the service's log say the same.
		if len(t.Current().Webhooks) == 0 {
			return nil
		}
		for _, w := range watches {
			err = errors.Join(err, w.look(time.Now(), t.Record))
		}
		return err
	})
}

// notify knows a webhook by its place in the list, so what is untold survives a
// correction of its URL.
func (t *hosted) notify(ctx context.Context) error {
	webhooks := t.Current().Webhooks
	errs := make([]error, len(webhooks))
	var steps sync.WaitGroup
	for i, webhook := range webhooks {
		if i == len(t.notifiers) {
			t.notifiers = append(t.notifiers, forward.NewNotifier(t.Follower(), t.Gate, fmt.Sprintf("webhook-%d", i), t.Config.Name))
		}
		notifier := t.notifiers[i]
		steps.Go(func() {
			if err := notifier.Step(ctx, webhook, time.Now()); err != nil {
				errs[i] = fmt.Errorf("notify.webhooks[%d]: %w", i, err)
			}
		})
	}
	steps.Wait()
	return errors.Join(errs...)
}

// watch turns a trouble that lasts into a record, once a day.
type watch struct {
	// grace lets a trouble pass by itself, as halfway through a renewal.
	grace   time.Duration
	trouble func() error

	since, recorded time.Time
}

func (w *watch) look(now time.Time, record func(audit.Record) error) error {
	trouble := w.trouble()
	if trouble == nil {
		w.since = time.Time{}
		return nil
	}
	if w.since = cmp.Or(w.since, now); now.Sub(w.since) < w.grace || now.Sub(w.recorded) < 24*time.Hour {
		return nil
	}
	err := record(audit.Record{Operation: protocol.ServiceTrouble, Detail: fmt.Sprintf("%.2000s", trouble)})
	if err == nil {
		w.recorded = now
	}
	return err
}

func (t *hosted) watches(cert certificate.Source) []*watch {
	failing := func(what string, chore schedule.Task) *watch {
		return &watch{grace: time.Minute, trouble: func() error {
			if err := t.Chores.Troubles()[chore]; err != nil {
				return fmt.Errorf("%s: %w", what, err)
			}
			return nil
		}}
	}
	watches := []*watch{
		failing("the backup folder fails", tenant.KeepMirror),
		failing("the TLS certificate cannot be renewed", "refresh_certificate"),
		failing("the console's TLS certificate cannot be renewed", "refresh_console_certificate"),
		{grace: 24 * time.Hour, trouble: func() error {
			if len(t.Gate.KnownForks()) > 0 {
				return errors.New("another deployment's decisions are still held; see kacls fork list")
			}
			return nil
		}},
		{grace: time.Hour, trouble: func() error {
			for _, v := range t.Keys.Ring().Versions {
				if v.State != keyring.Destroyed && v.BackedUp.IsZero() {
					return fmt.Errorf("the key version %d is in no backup; run kacls keys backup", v.ID)
				}
			}
			return nil
		}},
	}
	expiring := func(whose string, cert certificate.Source) {
		// One from ACME may be short-lived, and its renewal fails first.
		if _, files := cert.(*certificate.Files); files {
			watches = append(watches, &watch{trouble: func() error {
				if end := cert.Expires(); time.Until(end) < 14*24*time.Hour {
					return fmt.Errorf("%s TLS certificate expires on %s", whose, end.UTC().Format(time.DateOnly))
				}
				return nil
			}})
		}
	}
	if expiring("the", cert); t.console != nil {
		expiring("the console's", t.console.certificate())
	}
	return watches
}
