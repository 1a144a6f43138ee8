package keyops

import (
	"context"
	"crypto/x509"
	"fmt"

	"kacls/internal/app/mailca"
	"kacls/internal/base/mistake"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
)

// AddMailCA stores an intermediate that was made to follow previous, and
// returns the backup that holds it, if there is a backup folder.
func (m Manager) AddMailCA(ctx context.Context, op protocol.Operation, previous []mailca.Issuer, ca keyring.MailCA, note string) (string, error) {
	certificate, err := x509.ParseCertificate(ca.Certificate)
	if err != nil {
		return "", err
	}
	detail := fmt.Sprintf("%q with serial %s for %v; %s",
		certificate.Subject.CommonName, mailca.SerialOf(certificate.SerialNumber), certificate.PermittedEmailAddresses, note)
	changed, err := m.changeAndBackUp(ctx, keyring.Proposal{
		Act: state.Act{Record: audit.Record{Operation: op, Detail: detail}},
		Edit: func(ring *keyring.Ring, _ *audit.Record) error {
			if len(ring.MailCAs) != len(previous) {
				return mistake.New("another command has just changed the CA; see `kacls doctor`, and try again")
			}
			ring.MailCAs = append(ring.MailCAs, ca)
			return nil
		},
		BeforeStore: func(*keyring.Ring) error { return m.MailCA.Cover(ctx, mailca.IDOf(certificate)) },
	})
	return changed.Backup, err
}
