package gmail

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"kacls/internal/app/backup"
	"kacls/internal/app/mailca"
	"kacls/internal/base/durable"
	"kacls/internal/core/protocol"
	"kacls/internal/state/keyring"
)

var errNoOut = errors.New("--out is empty")

// InitOptions are the flags of `kacls gmail ca init`.
type InitOptions struct {
	Name, Country, CRLURL, Out string
	// Recipients can open the root's key. By default they are those of backups.
	Recipients []backup.Recipient
	// NewRoot allows another root beside an existing one.
	NewRoot bool
}

// InitCA makes a root and its first intermediate.
func (b Batch) InitCA(ctx context.Context, o InitOptions) error {
	a, err := b.Tenant.MailCA.Read(ctx)
	if len(o.Recipients) == 0 {
		o.Recipients = b.Tenant.Config.Backup.Recipients
	}
	switch {
	case err != nil:
		return err
	case o.Out == "":
		return errNoOut
	case len(a.Issuers) > 0 && !o.NewRoot:
		return errors.New("there is a CA already: `kacls gmail ca export` writes its files again, and `kacls gmail ca renew` renews it; " +
			"if its root is lost or about to expire, add --new-root")
	case len(o.Recipients) == 0:
		return errors.New("the root's key needs a recipient: give --recipient or set backup.recipients; `kacls keys recovery-identity FILE` makes one")
	}
	folder, err := mailca.ParseCRLFolder(o.CRLURL)
	if err != nil {
		return err
	}
	root, err := mailca.NewRoot(o.Name, o.Country, time.Now())
	if err != nil {
		return err
	}
	ca, err := root.NewIssuer(a.Issuers, mailca.IssuerOptions{Domains: b.Tenant.Config.WorkspaceDomains, CRLFolder: folder}, time.Now())
	if err != nil {
		return err
	}
	// First, since a CA whose root key is lost cannot be renewed.
	path := filepath.Join(o.Out, "root-key.age")
	if !b.Tenant.Gate.DryRun {
		if err := saveRoot(path, root, o.Recipients); err != nil {
			return err
		}
	}
	if err := b.addCA(ctx, protocol.GmailCAInit, a, ca, fmt.Sprintf("the root's key is for %s", o.Recipients), o.Out); err != nil {
		return err
	}
	b.Report.say(path, "the root's key, and its only copy; keep it offline for `kacls gmail ca renew`")
	return nil
}

func saveRoot(path string, root mailca.Root, recipients []backup.Recipient) error {
	plain, err := root.Marshal()
	if err != nil {
		return err
	}
	sealed, err := backup.Seal(plain, recipients)
	if err != nil {
		return err
	}
	if err := durable.MkdirAll(filepath.Dir(path)); err != nil {
		return err
	}
	if err = durable.Create(path, sealed); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and may be the only copy of a root's key; name another --out folder", path)
	}
	return err
}

// RenewOptions are the flags of `kacls gmail ca renew`.
type RenewOptions struct {
	RootKey, Identity, Out string
	RevokePrevious         bool
}

// RenewCA makes the next intermediate, for today's workspace_domains.
func (b Batch) RenewCA(ctx context.Context, o RenewOptions) error {
	a, err := b.Tenant.MailCA.Read(ctx)
	current, noCA := a.Current()
	if err := cmp.Or(err, noCA); err != nil {
		return err
	} else if o.Out == "" {
		return errNoOut
	}
	plain, err := backup.Open(o.RootKey, o.Identity)
	if err != nil {
		return err
	}
	root, err := mailca.UnmarshalRoot(plain)
	if err != nil {
		return fmt.Errorf("%s: %w", o.RootKey, err)
	}
	if !root.Certificate.Equal(current.Root) {
		return fmt.Errorf("%s is the key of %q, and the root in use is %q", o.RootKey, root.Certificate.Subject.CommonName, current.Root.Subject.CommonName)
	}
	ca, err := root.NewIssuer(a.Issuers, mailca.IssuerOptions{Domains: b.Tenant.Config.WorkspaceDomains, CRLFolder: current.CRLFolder(), RevokePrevious: o.RevokePrevious}, time.Now())
	if err != nil {
		return err
	}
	note := "the previous intermediates stay valid"
	if o.RevokePrevious {
		note = "this root's previous intermediates are revoked, with all that they issued"
	}
	if err := b.addCA(ctx, protocol.GmailCARenew, a, ca, note, o.Out); err != nil {
		return err
	}
	b.Report.say(o.RootKey, "take it and the identity offline again; %s", note)
	for _, i := range a.Issuers {
		if o.RevokePrevious && i.InForce(time.Now()) && !i.Root.Equal(root.Certificate) {
			b.Report.warn(i.Certificate.Subject.CommonName, "it is not revoked, as an earlier root issued it; have everyone remove %q, and run `kacls gmail issue --again`", i.Root.Subject.CommonName)
		}
	}
	return nil
}

func (b Batch) addCA(ctx context.Context, op protocol.Operation, a mailca.Authority, ca keyring.MailCA, note, out string) error {
	saved, err := b.Tenant.KeyOps.AddMailCA(ctx, op, a.Issuers, ca, note)
	if err != nil {
		return err
	}
	if saved == "" {
		b.Report.warn("backup.dir", "it is not set, so no backup holds the new intermediate; run `kacls keys backup`")
	} else {
		b.Report.say(saved, "a backup with the new intermediate")
	}
	if err := b.ExportCA(ctx, out); err != nil {
		return fmt.Errorf("the CA is stored, and `kacls gmail ca export` writes its files once this is fixed: %w", err)
	}
	return nil
}

// ExportCA writes the CA's public files, over any earlier ones.
func (b Batch) ExportCA(ctx context.Context, out string) error {
	a, err := b.Tenant.MailCA.Read(ctx)
	current, noCA := a.Current()
	if err := cmp.Or(err, noCA); err != nil {
		return err
	} else if out == "" {
		return errNoOut
	}
	publisher := &mailca.Publisher{Read: b.Tenant.MailCA.Read, Now: time.Now}
	if err := cmp.Or(publisher.Refresh(ctx), durable.MkdirAll(filepath.Join(out, "crl"))); err != nil {
		return err
	}
	written := map[string]bool{}
	write := func(name string, data []byte, purpose string) {
		if path := filepath.Join(out, name); err == nil && len(data) > 0 && !written[name] {
			if written[name], err = true, durable.Replace(path, data); err == nil {
				b.Report.say(path, "%s", purpose)
			}
		}
	}
	// Google takes one root in a file.
	var chain []*x509.Certificate
	for _, i := range slices.Backward(a.Issuers) {
		if i.Root.Equal(current.Root) && i.InForce(time.Now()) {
			chain = append(chain, i.Certificate)
		}
		for _, ca := range []*x509.Certificate{i.Certificate, i.Root} {
			name := mailca.CRLName(ca)
			write(filepath.Join("crl", name), publisher.CRLs()[name].DER, "the CRL that must be at "+i.CRLFolder()+"/"+name)
		}
	}
	write("google-upload.pem", mailca.PEM(append(chain, current.Root)...), "upload it in the Admin console, under Gmail's S/MIME settings")
	write("root.pem", mailca.PEM(current.Root), "for those who are to trust your users' certificates")
	return err
}
