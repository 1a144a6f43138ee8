package doctor

import (
	"context"
	"crypto/x509"
	"errors"
	"net/http"
	"time"

	"kacls/internal/app/mailca"
	"kacls/internal/app/tenant"
	"kacls/internal/base/terminal"
)

func (e *exam) startGmail(d *tenant.Tenant) {
	e.start(GmailCertificates, "users' certificates", func(ctx context.Context) Finding {
		_, loadErr := d.MailCA.Load(ctx)
		a, err := d.MailCA.Known()
		if err = errors.Join(loadErr, err); err != nil {
			return GmailCertificates.fault("Make the store readable for the service's account.", "%v", err)
		}
		return judgeMailCA(a, time.Now())
	})
	a, _ := d.MailCA.Known() // The check above reports it.
	if current, err := a.Current(); err == nil {
		for _, ca := range []*x509.Certificate{current.Root, current.Certificate} {
			url := current.CRLFolder() + "/" + mailca.CRLName(ca)
			e.start(GmailCertificates, url, func(ctx context.Context) Finding { return e.crl(ctx, url, ca) })
		}
	}
}

func judgeMailCA(a mailca.Authority, now time.Time) Finding {
	const renew = "Run `kacls gmail ca renew`, and upload the new google-upload.pem in the Admin console."
	current, noCA := a.Current()
	switch expiring := a.Expiring(now); {
	case len(a.Lost(now)) > 0:
		return GmailCertificates.fault("Give that command the latest CRL, and the folder that `kacls gmail issue` wrote.", "%v", mailca.ErrLost)
	case noCA == nil && !current.InForce(now):
		return GmailCertificates.fault(renew, "the CA has expired or is revoked")
	case len(expiring) > 0:
		return GmailCertificates.warning("Run `kacls gmail issue` and `kacls gmail upload --replace-identity`. Revoke the certificates of those who have left.",
			"the certificates of %s are about to expire or just have, among them %v", terminal.Count(len(expiring), "user"), expiring[:min(len(expiring), 5)])
	case noCA == nil && !current.InForce(now.Add(mailca.CAWarning)):
		return GmailCertificates.warning(renew, "the CA expires on %s", current.Certificate.NotAfter.Format(time.DateOnly))
	}
	return GmailCertificates.ok("%s on record, and none needs renewing", terminal.Count(len(a.Entries), "certificate"))
}

func (e *exam) crl(ctx context.Context, url string, ca *x509.Certificate) Finding {
	fix := "Serve " + e.cfg.URL.Method("crl/"+mailca.CRLName(ca)) + " there over plain HTTP, by a proxy or as a daily copy. Gmail may refuse certificates until then."
	der, err := (&visit{reach: e.reach}).call(ctx, http.MethodGet, url, nil)
	if err != nil {
		return GmailCertificates.unreached(fix, url, err)
	}
	crl, err := x509.ParseRevocationList(der)
	if err != nil || crl.CheckSignatureFrom(ca) != nil {
		err = errors.New("it is not this CA's CRL")
	} else if time.Now().After(crl.NextUpdate) {
		err = errors.New("the CRL there has expired")
	}
	if err != nil {
		return GmailCertificates.fault(fix, "%s: %v", url, err)
	}
	return GmailCertificates.ok("%s is good until %s", url, terminal.Time(crl.NextUpdate))
}
