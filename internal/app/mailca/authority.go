package mailca

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"kacls/internal/base/address"
	"kacls/internal/base/mistake"
	"kacls/internal/state/store"
)

// How long before their expiry the doctor and the alerts speak of certificates.
// By default, users' are renewed well before that.
const (
	CAWarning   = 180 * day
	UserWarning = 14 * day
)

var (
	// ErrNoCA means that no CA was made.
	ErrNoCA = errors.New("there is no CA; make one with `kacls gmail ca init`")
	// ErrLost means that the keyring has a CA of which the register knows nothing.
	ErrLost = errors.New("the list of issued and revoked certificates is lost, so no CRL is published; run `kacls gmail ca restore`")
)

// Authority is the CAs and the register at one moment.
type Authority struct {
	Issuers []Issuer
	Register
}

// Current returns the intermediate that issues.
func (a Authority) Current() (Issuer, error) {
	if len(a.Issuers) == 0 {
		return Issuer{}, ErrNoCA
	}
	return a.Issuers[len(a.Issuers)-1], nil
}

// Issuer returns an intermediate of ours.
func (a Authority) Issuer(id ID) (Issuer, bool) {
	if n := slices.IndexFunc(a.Issuers, func(i Issuer) bool { return i.ID() == id }); n >= 0 {
		return a.Issuers[n], true
	}
	return Issuer{}, false
}

// Lost returns the intermediates in force whose revocations are not known.
func (a Authority) Lost(now time.Time) []Issuer {
	return slices.DeleteFunc(slices.Clone(a.Issuers), func(i Issuer) bool { return !i.InForce(now) || slices.Contains(a.Covers, i.ID()) })
}

// IsRevoked reports whether we have revoked a certificate or its issuer.
func (a Authority) IsRevoked(e Entry) bool {
	e, _ = a.Find(e)
	issuer, _ := a.Issuer(e.Issuer)
	return !e.Revoked.IsZero() || !issuer.Revoked.IsZero()
}

// Expiries says when each user's last certificate that is not revoked ends.
func (a Authority) Expiries() map[address.Email]time.Time {
	expiries := map[address.Email]time.Time{}
	for _, e := range a.Entries {
		if e.User != "" && !a.IsRevoked(e) {
			expiries[e.User] = store.Later(expiries[e.User], e.Expires)
		}
	}
	return expiries
}

// Expiring lists the users whose last certificate is about to end, or has just
// ended. Longer ago, it is taken for that of someone who has left.
func (a Authority) Expiring(now time.Time) (users []address.Email) {
	for user, expires := range a.Expiries() {
		if expires.Sub(now).Abs() < UserWarning {
			users = append(users, user)
		}
	}
	slices.Sort(users)
	return users
}

// Revocable returns what to revoke for a serial number, or for an address: all
// of that user's certificates that have not expired.
func (a Authority) Revocable(target string, now time.Time) ([]Entry, error) {
	serial, _ := ParseSerial(target)
	user, err := address.ParseEmail(target)
	if err != nil && serial == "" {
		return nil, mistake.New("%q is neither an address nor a serial number", target)
	}
	found := slices.DeleteFunc(slices.Clone(a.Entries), func(e Entry) bool {
		return e.Serial != serial && (e.User != user || user == "" || now.After(e.Expires))
	})
	if len(found) == 0 {
		return nil, mistake.New("no unexpired certificate has the address or serial number %q; see `kacls gmail list`", target)
	}
	found = slices.DeleteFunc(found, func(e Entry) bool { _, ours := a.Issuer(e.Issuer); return !ours })
	if len(found) == 0 {
		return nil, mistake.New("another CA issued the certificate of %s, and only that CA can revoke it", target)
	}
	return found, nil
}

// FromCRL returns what a CRL of one of the intermediates shows. One that has
// expired is too old to stand for all of that CA's revocations. A root's shows
// nothing, but must not know more than the keyring.
func (a Authority) FromCRL(crl *x509.RevocationList, now time.Time) (r Register, err error) {
	const newer = "run `kacls keys restore` with the newest backup"
	err = errors.New("no CA in the keyring signed it; leave it out or, if it is from a later renewal, " + newer)
	for _, i := range a.Issuers {
		if crl.CheckSignatureFrom(i.Root) == nil {
			err = nil
			if i.InForce(now) && slices.ContainsFunc(crl.RevokedCertificateEntries, func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(i.Certificate.SerialNumber) == 0 }) {
				return r, fmt.Errorf("it revokes %q, which is still valid in the keyring; %s, or `kacls gmail ca renew --revoke-previous`", i.Certificate.Subject.CommonName, newer)
			}
		}
		if crl.CheckSignatureFrom(i.Certificate) != nil {
			continue
		}
		if now.Before(crl.NextUpdate) {
			r.Covers = []ID{i.ID()}
		}
		for _, e := range crl.RevokedCertificateEntries {
			r.Entries = append(r.Entries, Entry{Issuer: i.ID(), Serial: SerialOf(e.SerialNumber), Revoked: e.RevocationTime, Reason: Reason(e.ReasonCode)})
		}
		return r, nil
	}
	return r, err
}
