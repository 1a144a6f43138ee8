package gmail

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"kacls/internal/app/mailca"
	"kacls/internal/base/terminal"
	"kacls/internal/base/textfile"
)

// Revoke revokes one certificate by its serial number, or all of a user's.
func (b Batch) Revoke(ctx context.Context, target string, reason mailca.Reason) error {
	a, err := b.Tenant.MailCA.Read(ctx)
	if err != nil {
		return err
	}
	entries, err := a.Revocable(strings.TrimSpace(target), time.Now())
	for _, e := range entries {
		// The reason may be raised, as when a theft comes to light later.
		if !e.Revoked.IsZero() && (reason != mailca.KeyCompromise || e.Reason == reason) {
			b.Report.say(string(e.User), "%s was revoked on %s", e.Serial, e.Revoked.Format(time.DateOnly))
			continue
		}
		if err := b.Tenant.MailCA.Revoke(ctx, e, reason); err != nil {
			return err
		}
		b.Report.say(string(e.User), "revoked %s; its key still opens mail, until `kacls gmail disable` or a block", e.Serial)
	}
	if behind := b.Tenant.MailCA.MirrorErr(); behind != nil {
		b.Report.warn("backup.dir", "the mirror may lack this, so a restore could undo it: %v", behind)
	}
	if err == nil && len(a.Lost(time.Now())) > 0 {
		return mailca.ErrLost
	}
	return err
}

// RestoreCA rebuilds the register from CRLs and from the folders that `issue`
// wrote. It only adds, and believes a CRL for its signature alone.
func (b Batch) RestoreCA(ctx context.Context, paths []string, acceptMissing bool) error {
	a, err := b.Tenant.MailCA.Read(ctx)
	if _, noCA := a.Current(); cmp.Or(err, noCA) != nil {
		return cmp.Or(err, noCA)
	}
	var found mailca.Register
	for _, path := range paths {
		files := []string{path}
		if info, err := os.Stat(path); err != nil {
			return err
		} else if info.IsDir() {
			if files, err = b.files(path, ""); err != nil {
				return err
			}
		}
		found.Entries = append(found.Entries, b.certificatesIn(files)...)
		for _, file := range files {
			if crl, err := readCRL(file); err == nil {
				if shown, err := a.FromCRL(crl, time.Now()); err != nil {
					b.Report.fail(file, err)
				} else {
					b.Report.say(file, "%s; repeat any that came after %s", terminal.Count(len(crl.RevokedCertificateEntries), "revocation"), terminal.Time(crl.ThisUpdate))
					found = found.Merge(shown)
				}
			} else if file == path {
				b.Report.fail(file, err)
			}
		}
	}
	found = found.Merge(mailca.Register{})
	note := fmt.Sprintf("%s, and current CRLs of %v", terminal.Count(len(found.Entries), "certificate"), found.Covers)
	for _, i := range a.Lost(time.Now()) {
		switch {
		case slices.Contains(found.Covers, i.ID()):
		case acceptMissing:
			found.Covers, note = append(found.Covers, i.ID()), note+"; giving up the other revocations of "+string(i.ID())
		default:
			b.Report.fail(mailca.CRLName(i.Certificate), errors.New("no current copy of this CRL was given; "+
				"if there is none, add --accept-missing, and revoke again all that was revoked"))
		}
	}
	if err := b.Report.result(); err != nil {
		return err
	}
	if err := b.Tenant.MailCA.Restore(ctx, found, note); err != nil {
		return err
	}
	b.Report.say("restored", "%s", note)
	return nil
}

func readCRL(path string) (*x509.RevocationList, error) {
	der, err := textfile.ReadRaw(path)
	if err != nil {
		return nil, err
	}
	text, _ := textfile.Decode(der) // DER is no text, and so yields no block.
	if block, _ := pem.Decode(text); block != nil {
		der = block.Bytes
	}
	crl, err := x509.ParseRevocationList(der)
	if err != nil {
		return nil, errors.New("it is not a CRL in DER or PEM")
	}
	return crl, nil
}
