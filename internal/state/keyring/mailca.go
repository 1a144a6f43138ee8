package keyring

import (
	"fmt"

	"kacls/internal/base/secret"
)

// MailCA is an intermediate CA that issues users' S/MIME certificates. None is
// ever changed or removed, since each signs a CRL for as long as it is valid.
type MailCA struct {
	// Rank rises with each that is made. The highest issues.
	Rank int64 `json:"rank"`
	// Key is PKCS#8. The certificates and CRLs are DER.
	Key         secret.Bytes `json:"key"`
	Certificate []byte       `json:"certificate"`
	Root        []byte       `json:"root"`
	// RootCRLs were signed ahead, oldest first, as the root's key is kept offline.
	RootCRLs [][]byte `json:"root_crls"`
	// CRLFolder is the URL under which the certificates say that the CRLs are.
	CRLFolder string `json:"crl_folder"`
}

func (c MailCA) order() string { return fmt.Sprintf("%020d %s", c.Rank, c.Certificate) }
