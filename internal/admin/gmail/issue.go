package gmail

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"

	"kacls/internal/app/mailca"
	"kacls/internal/base/address"
	"kacls/internal/base/durable"
	"kacls/internal/base/terminal"
	"kacls/internal/core/envelope"
	"kacls/internal/core/mailkey"
	"kacls/internal/core/protocol"
)

// IssueOptions are the flags of `kacls gmail issue`.
type IssueOptions struct {
	Users, Out            string
	ValidFor, RenewBefore time.Duration
	Bits                  int
	PerimeterID           string
	// Requests writes signing requests for another CA, in place of certificates.
	Requests bool
	// Again includes the users who have a certificate that is good.
	Again bool
}

func (o IssueOptions) check() error {
	switch {
	case o.Out == "":
		return errNoOut
	case !slices.Contains([]int{2048, 3072, 4096}, o.Bits):
		return errors.New("--bits must be 2048, 3072 or 4096")
	case o.ValidFor < 24*time.Hour || o.ValidFor > mailca.MaxValidity:
		return errors.New("--valid-for must be from 1d to 825d")
	case o.ValidFor <= o.RenewBefore && !o.Requests:
		return errors.New("--valid-for must be longer than --renew-before, or every run would issue again")
	}
	return checkPerimeterID(o.PerimeterID)
}

// Issue gives a wrapped key and a certificate to each user who needs one.
func (b Batch) Issue(ctx context.Context, o IssueOptions) error {
	if err := o.check(); err != nil {
		return err
	}
	issuer, err := b.issuer(ctx, o)
	if err != nil {
		return err
	}
	users, err := b.readUsers(o.Users)
	if err != nil {
		return err
	}
	unlock, err := lockFolder(o.Out)
	if err != nil {
		return err
	}
	defer unlock()
	due, err := b.due(ctx, users, o)
	if err != nil {
		return err
	}

	making, stop := context.WithCancel(ctx)
	defer stop()
	nextKey := makeKeys(making, len(due), o.Bits)
	var issued []mailca.Entry
	done := 0
	err = each(ctx, b.Report, "issuing", due, emailName, func(user address.Email) error {
		key, err := nextKey()
		if err != nil {
			return fatal{err}
		}
		k := &userKey{path: string(user), user: user, sealed: envelope.PrivateKey{Owners: []address.Email{user}, PerimeterID: o.PerimeterID}}
		if k.key, err = mailkey.New(key); err != nil {
			return err
		}
		if k.sealed.PKCS8, err = k.key.PKCS8(); err != nil {
			return err
		}
		if o.Requests {
			err = b.request(ctx, k, key, o.Out)
		} else if err = b.certify(ctx, k, issuer, o); err == nil {
			issued = append(issued, k.entry())
		}
		if err == nil {
			done++
		}
		return err
	})
	err = errors.Join(err, b.note(ctx, issued))
	b.Report.say(o.Users, "%s: %d got a new key, and %d needed none", terminal.Count(len(users), "user"), done, len(users)-len(due))
	return cmp.Or(err, b.Report.result())
}

func (b Batch) certify(ctx context.Context, k *userKey, issuer mailca.Issuer, o IssueOptions) (err error) {
	if k.chain, err = issuer.Issue(k.user, k.key.Public(), time.Now(), o.ValidFor); err != nil {
		return err
	}
	k.note = fmt.Sprintf("; serial %s, until %s", k.entry().Serial, terminal.Time(k.entry().Expires))
	return b.save(ctx, protocol.GmailIssue, k, o.Out)
}

// issuer is not needed for requests.
func (b Batch) issuer(ctx context.Context, o IssueOptions) (mailca.Issuer, error) {
	a, err := b.Tenant.MailCA.Read(ctx)
	if err != nil || o.Requests {
		return mailca.Issuer{}, err
	}
	issuer, err := a.Current()
	if err != nil {
		return issuer, fmt.Errorf("%w, or add --requests to use a CA of your own", err)
	} else if len(a.Lost(time.Now())) > 0 {
		return issuer, mailca.ErrLost
	}
	ends := issuer.Certificate.NotAfter
	if !issuer.InForce(time.Now().Add(o.RenewBefore)) {
		return issuer, fmt.Errorf("the CA is revoked or expires on %s; run `kacls gmail ca renew`", ends.Format(time.DateOnly))
	} else if time.Until(ends) < o.ValidFor {
		b.Report.warn("the CA", "it expires on %s, and new certificates with it; run `kacls gmail ca renew`", ends.Format(time.DateOnly))
	}
	return issuer, nil
}

// lockFolder keeps a scheduled run and one by hand from issuing to a user twice.
func lockFolder(out string) (unlock func(), err error) {
	if err := durable.MkdirAll(out); err != nil {
		return nil, err
	}
	lock := flock.New(filepath.Join(out, ".lock"))
	if got, err := lock.TryLock(); err != nil {
		return nil, err
	} else if !got {
		return nil, fmt.Errorf("another `kacls gmail issue` is writing to %s; wait until it ends", out)
	}
	return func() { _ = lock.Close() }, durable.AdoptOwner(lock.Path())
}

// due returns the users who need a key. A key's files are written before the
// register hears of it, so the register never lists one that a crash has lost;
// what a run that was killed has left in the folder is entered here.
func (b Batch) due(ctx context.Context, users []address.Email, o IssueOptions) ([]address.Email, error) {
	paths, err := b.files(o.Out, "")
	if err != nil {
		return nil, err
	}
	entries := b.certificatesIn(paths)
	if err := b.note(ctx, entries); err != nil {
		return nil, err
	}
	here := map[address.Email]bool{}
	for _, e := range entries {
		here[e.User] = true
	}
	a, err := b.Tenant.MailCA.Known()
	expiries := a.Expiries()
	elsewhere := 0
	due := slices.DeleteFunc(slices.Clone(users), func(user address.Email) bool {
		if o.Requests && exists(requestPath(o.Out, user)) {
			b.Report.say(string(user), "%s still waits for its certificate", requestPath(o.Out, user))
			return true
		}
		good := !o.Again && time.Until(expiries[user]) > o.RenewBefore
		if good && !here[user] {
			elsewhere++
		}
		return good
	})
	if elsewhere > 0 {
		b.Report.warn(o.Out, "it has no key of %s with a good certificate; check --out, or add --again if the keys were lost before their upload", terminal.Count(elsewhere, "user"))
	}
	return due, err
}

// makeKeys makes count keys on every processor, a few ahead of their use.
func makeKeys(ctx context.Context, count, bits int) (next func() (*rsa.PrivateKey, error)) {
	type made struct {
		key *rsa.PrivateKey
		err error
	}
	workers := runtime.GOMAXPROCS(0)
	keys := make(chan made, workers)
	var begun atomic.Int64
	for range workers {
		go func() {
			for ctx.Err() == nil && begun.Add(1) <= int64(count) {
				key, err := rsa.GenerateKey(rand.Reader, bits)
				select {
				case keys <- made{key, err}:
				case <-ctx.Done():
				}
			}
		}()
	}
	return func() (*rsa.PrivateKey, error) {
		select {
		case m := <-keys:
			return m.key, m.err
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
