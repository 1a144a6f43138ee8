package certificate

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/acme"

	"kacls/internal/base/httpclient"
	"kacls/internal/state/store"
)

// LetsEncrypt is the default directory.
const LetsEncrypt = acme.LetsEncryptURL

const (
	orderDeadline = 90 * time.Second
	storeDeadline = 4 * time.Second
	// lease is how long the other replicas leave an order to the one that began it.
	lease = orderDeadline + 30*time.Second
)

// ACMESettings say what to ask of which authority.
type ACMESettings struct {
	Directory string
	Email     string
	// CAFile replaces the system's roots for the directory's own certificate.
	CAFile string
	// EABKeyID and EABKeyFile bind a new account to a customer of the authority.
	EABKeyID, EABKeyFile string
	// Names are all on one certificate. The first is the service's own.
	Names []string
}

// ACME is a [Source] that orders its certificate and renews it. Replicas that
// share its documents share the certificate, and answer each other's challenges.
type ACME struct {
	settings ACMESettings
	state    store.Cache[acmeState]
	client   *http.Client
	now      func() time.Time
	started  time.Time

	current atomic.Pointer[tls.Certificate]
	// challenged keeps strangers' handshakes to one read of the store at a time.
	challenged sync.Mutex
}

// OpenACME takes up a stored certificate, and leaves ordering to Refresh.
// documents must be sealed, as they will hold private keys.
func OpenACME(ctx context.Context, settings ACMESettings, documents store.Documents, now func() time.Time) (*ACME, error) {
	roots, err := LoadRoots(settings.CAFile)
	if err != nil {
		return nil, fmt.Errorf("tls.acme.ca_file: %w", err)
	}
	transport := httpclient.NewTransport(httpclient.Connections{
		TLS:              &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		HTTP1Only:        true,
		NoConnectTimeout: true,
		IdleTimeout:      time.Minute,
	})
	client := httpclient.New(httpclient.Options{Transport: transport, Redirects: httpclient.FollowAny})
	a := &ACME{
		settings: settings, state: store.Cache[acmeState]{Documents: documents, Name: acmeDocument},
		client: client, now: now, started: now(),
	}
	_, err = a.load(ctx)
	return a, err
}

// subject names this configuration's place in the stored state.
func (a *ACME) subject() string {
	return a.settings.Directory + " " + strings.Join(slices.Sorted(slices.Values(a.settings.Names)), " ")
}

// load puts the stored certificate in use. Until there is one for these very
// settings, one that was ordered under others is better than none.
func (a *ACME) load(ctx context.Context) (slot, error) {
	state, err := a.state.Get(ctx)
	if err != nil {
		return slot{}, fmt.Errorf("tls.acme: %w", err)
	}
	own := state.Slots[a.subject()]
	best := own
	for _, other := range state.Slots {
		if !own.Expires.After(a.now()) && other.Host == a.settings.Names[0] && other.Expires.After(best.Expires) {
			best = other
		}
	}
	if best.Pair == nil {
		return own, nil
	}
	pair, err := best.Pair.parse()
	if err == nil {
		a.current.Store(pair)
	}
	return own, err
}

var errNotDue = errors.New("no order is due")

// Refresh implements [Source]. It orders a certificate if one is due, and
// between attempts returns the failure of the last.
func (a *ACME) Refresh(ctx context.Context) error {
	own, err := a.load(ctx)
	if err != nil || !own.due(a.now(), a.started) {
		return cmp.Or(err, own.failure())
	}
	var accountKey []byte
	err = a.update(ctx, func(state *acmeState, s *slot) (err error) {
		if !s.due(a.now(), a.started) {
			return errNotDue
		}
		if state.AccountKey == nil {
			state.AccountKey, err = newKey()
		}
		accountKey, s.Host, s.Leased = state.AccountKey, a.settings.Names[0], a.now().Add(lease)
		return err
	})
	if err == nil {
		issued, failure := a.order(ctx, accountKey)
		err = a.settle(ctx, issued, failure)
	}
	if err != nil && !errors.Is(err, errNotDue) {
		return fmt.Errorf("tls.acme: %w", err)
	}
	own, err = a.load(ctx)
	return cmp.Or(err, own.failure())
}

// settle stores how an order ended. It does so even at a shutdown, so that no
// certificate is lost and the next start need not wait for the lease to end.
func (a *ACME) settle(ctx context.Context, issued *tls.Certificate, failure error) error {
	stopping := errors.Is(ctx.Err(), context.Canceled)
	return a.update(context.WithoutCancel(ctx), func(state *acmeState, s *slot) error {
		s.Leased, s.Challenges = time.Time{}, nil
		if failure == nil {
			failure = s.keep(issued, a.now())
			state.forgetStale(a.now())
		}
		if failure != nil && !stopping {
			s.fail(failure, a.now())
		}
		return nil
	})
}

func (a *ACME) update(ctx context.Context, change func(*acmeState, *slot) error) error {
	ctx, cancel := context.WithTimeout(ctx, storeDeadline)
	defer cancel()
	return a.state.Update(ctx, func(state *acmeState) error {
		if state.Slots == nil {
			state.Slots = map[string]slot{}
		}
		s := state.Slots[a.subject()]
		err := change(state, &s)
		state.Slots[a.subject()] = s
		return err
	})
}

// Get implements [Source]. It serves any client, whatever name it sends, if any.
func (a *ACME) Get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	if pair := a.current.Load(); pair != nil {
		return pair, nil
	}
	return nil, errors.New("tls.acme has no certificate yet")
}

// Expires implements [Source].
func (a *ACME) Expires() time.Time {
	if pair := a.current.Load(); pair != nil {
		return pair.Leaf.NotAfter
	}
	return time.Time{}
}
