package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"kacls/internal/app/activity"
	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
	"kacls/internal/testkit"
	"kacls/internal/testkit/custodytest"
	"kacls/internal/testkit/site"
	"kacls/internal/testkit/softhsmtest"
)

func wantCustodianUnavailable(t *testing.T, s *site.Site, resident, software site.IssuedBlob) {
	t.Helper()
	site.WantRefused(t, s.Unwrap(t, site.Doc, resident.Blob), http.StatusServiceUnavailable, protocol.CustodianUnavailable)
	site.WantRefused(t, s.MustPost(t, "wrap", s.Tokens(site.Alice, token.RoleWriter, site.Doc).With("key", site.DataKey)), http.StatusServiceUnavailable, protocol.CustodianUnavailable)
	s.WantUnwraps(t, software)
}

func TestResidentVersionInSoftHSM(t *testing.T) {
	t.Parallel()
	s, hsm := site.New(t), softhsmtest.New(t)
	s.Env = hsm.Env
	s.Start(t, "")
	software := s.WrapUnder(t, 1)
	s.RunFails(t, "encrypting with pkcs11:", "keys", "rotate", "--resident", strings.Replace(string(hsm.URI), "object=root", "object=typo", 1))
	s.Run(t, "keys", "rotate", "--resident", string(hsm.URI))
	resident := s.WrapUnder(t, 2)
	s.WantUnwraps(t, software, resident)
	forged := []byte(string(resident.Blob))
	forged[20] ^= 1
	site.WantRefused(t, s.Unwrap(t, site.Doc, forged), http.StatusBadRequest, protocol.BlobInvalid)

	site.WantSaid(t, s.Run(t, "keys", "list"), "NO BACKUP: run `kacls keys backup`; IN AN HSM OR KMS")
	recipient := strings.TrimSpace(s.Run(t, "keys", "recovery-identity", "identity.txt"))
	s.Run(t, "keys", "backup", "--recipient", recipient, "--output", "by-hand.age")
	if v := s.KeyVersions(t); v[0].Backup != activity.BackedUp || v[1].Backup != activity.DeviceOnly || v[1].Resident != hsm.URI {
		t.Errorf("the list is %+v", v)
	}
	s.WantRecovered(t, "by-hand.age", software, resident)

	testkit.Check(t, os.Rename(hsm.Folder, hsm.Folder+".away"))
	testkit.Check(t, os.Mkdir(hsm.Folder, 0o700))
	site.WantRefused(t, s.UnwrapUntil(t, resident, http.StatusServiceUnavailable), http.StatusServiceUnavailable, protocol.CustodianUnavailable)
	s.Server.Stop(t)
	s.Serve(t)
	wantCustodianUnavailable(t, s, resident, software)
	testkit.Check(t, os.RemoveAll(hsm.Folder))
	testkit.Check(t, os.Rename(hsm.Folder+".away", hsm.Folder))
	site.WantKey(t, s.UnwrapUntil(t, resident, http.StatusOK), resident.Key)
	s.WantKeyActs(t, "init 1 allowed", "rotate 0 refused", "rotate 2 allowed", "backup 0 allowed")
}

func TestOutageOfAResidentKeyNeverCallsABlobBad(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	vault, uri := s.TransitKey(t)
	s.Start(t, "")
	software := s.WrapUnder(t, 1)
	s.Run(t, "keys", "rotate", "--resident", uri)
	resident := s.WrapUnder(t, 2)
	for _, fault := range []custodytest.Fault{
		vault.Hang(),
		vault.Answer(custodytest.Reply(http.StatusServiceUnavailable, map[string][]string{"errors": {"Vault is sealed"}})),
		vault.Answer(custodytest.Reply(http.StatusBadRequest, map[string][]string{"errors": {"encryption key not found"}})),
	} {
		mend := fault(t)
		wantCustodianUnavailable(t, s, resident, software)
		mend()
		s.WantUnwraps(t, resident, s.WrapUnder(t, 2))
	}
}

func TestRunningServiceFollowsAReseal(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	vault, uri := s.TransitKey(t)
	onVault := fmt.Sprintf("root_key: '%s'\n", uri)
	s.Start(t, onVault)
	blobs := []site.IssuedBlob{s.WrapUnder(t, 1)}

	site.WantSaid(t, s.Run(t, "keys", "reseal", "--to", "file:second.key"), "root_key: 'file:second.key'")
	s.RunFails(t, "the root key does not open the keyring", "keys", "list")
	wrapGives := func(status int) func() bool {
		return func() bool {
			return s.MustPost(t, "wrap", s.Tokens(site.Alice, token.RoleWriter, site.Doc).With("key", site.DataKey)).Status == status
		}
	}
	// Until its configuration names the new root, it cannot tell which keys are in force.
	testkit.Eventually(t, "the service stops wrapping", wrapGives(http.StatusServiceUnavailable))
	s.WantUnwraps(t, blobs...)
	s.Configure(t, "root_key: file:second.key\n")
	site.WantSaid(t, s.HangUp(t), "msg=reloaded")
	s.Run(t, "keys", "rotate")
	testkit.Eventually(t, "the service wraps again", wrapGives(http.StatusOK))
	s.WrapUnder(t, 2)
	// A root that is retired must not hold up the one that has taken over.
	mend := vault.Hang()(t)
	s.Run(t, "keys", "rotate")
	blobs = append(blobs, s.WrapUnder(t, 3))
	mend()

	s.Configure(t, "root_key: file:third.key\nprevious_root_key: file:second.key\n")
	site.WantSaid(t, s.HangUp(t), "msg=reloaded")
	s.Run(t, "keys", "rotate")
	blobs = append(blobs, s.WrapUnder(t, 4))
	site.WantSaid(t, s.Run(t, "keys", "reseal"), "Now remove previous_root_key")
	s.Configure(t, "root_key: file:third.key\n")
	testkit.Check(t, os.Remove(s.Path("second.key")))
	s.Run(t, "keys", "rotate")
	blobs = append(blobs, s.WrapUnder(t, 5))

	// A root that seals and does not open must not get the only copy.
	before := s.ContentOf(t, "data/keyring.json")
	mend = vault.Answer(custodytest.Reply(http.StatusOK, map[string]map[string]string{
		"data": {"ciphertext": "vault:v1:" + base64.StdEncoding.EncodeToString(make([]byte, 92))},
	}))(t)
	s.RunFails(t, "trying the new keyring before storing it", "keys", "reseal", "--to", uri)
	if mend(); s.ContentOf(t, "data/keyring.json") != before {
		t.Error("the keyring changed")
	}

	s.Server.Stop(t)
	s.Serve(t)
	s.WantUnwraps(t, blobs...)
	s.WantKeyActs(t, "init 1 allowed", "reseal 0 allowed", "rotate 2 allowed", "rotate 3 allowed", "rotate 4 allowed",
		"reseal 0 allowed", "rotate 5 allowed", "reseal 0 error")
}
