package e2e

import (
	"encoding/base64"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"kacls/internal/core/audit"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

// forgedLine is far ahead in a chain, and ends in what only looks like a signature.
func forgedLine(chain audit.ChainID) string {
	signature := base64.StdEncoding.EncodeToString(make([]byte, 64))
	return fmt.Sprintf(`{"time":%q,"operation":"unwrap","outcome":"allowed","reason":"forged",`+
		`"format":1,"chain":%q,"seq":999999999,"prev":"%x","sig":%q}`,
		time.Now().UTC().Format(time.RFC3339), chain, audit.Hash{}, signature)
}

func TestForgedHeadInAFolderMisleadsNoCopy(t *testing.T) {
	t.Parallel()
	s := site.Start(t, "audit: {stdout: true}\n")
	wantCopyUnmoved(t, s, func(chain audit.ChainID) (undo func()) {
		name := fmt.Sprintf("data/audit/29990101T000000.000Z-%s-000999999999.jsonl", chain)
		s.Write(t, name, forgedLine(chain)+"\n")
		return func() { testkit.Check(t, os.Remove(s.Path(name))) }
	})
}

func TestForgedHeadInPostgreSQLMisleadsNoCopy(t *testing.T) {
	t.Parallel()
	url := database.Empty(t)
	s := site.Start(t, site.DatabaseConfig(url)+"audit: {stdout: true}\n")
	wantCopyUnmoved(t, s, func(chain audit.ChainID) (undo func()) {
		unsigned, _, _ := strings.Cut(forgedLine(chain), `,"sig":`)
		database.MustExec(t, url, fmt.Sprintf(`
			CREATE TEMPORARY TABLE forged AS SELECT * FROM kacls_audit WHERE chain = '%[1]s' AND seq = 1;
			UPDATE forged SET seq = 999999999, line = '%[2]s}';
			INSERT INTO kacls_audit SELECT * FROM forged;
			UPDATE kacls_audit_heads SET seq = 999999999 WHERE chain = '%[1]s'`, chain, unsigned))
		return func() {
			database.MustExec(t, url, `
				DELETE FROM kacls_audit WHERE seq = 999999999;
				UPDATE kacls_audit_heads AS head SET seq = (SELECT max(seq) FROM kacls_audit WHERE chain = head.chain)`)
		}
	})
}

// wantCopyUnmoved has forge move the head of the service's chain for a while.
func wantCopyUnmoved(t *testing.T, s *site.Site, forge func(audit.ChainID) (undo func())) {
	t.Helper()
	awaitCopy := func(text string) {
		t.Helper()
		testkit.Eventually(t, text+" is copied", func() bool { return strings.Contains(s.Server.Output(), text) })
	}
	s.Wrap(t, "//before", site.DataKey)
	awaitCopy("//before")
	var chain audit.ChainID
	for _, entry := range s.Records(t) {
		if entry.ResourceName == "//before" {
			chain = entry.Chain
		}
	}

	undo := forge(chain)
	// A command has a chain of its own. Once its record is copied, the copier has seen the forged head.
	s.Run(t, "block", "add", "--user", site.Bob)
	awaitCopy(`"block.add"`)
	undo()

	if strings.Contains(s.Server.Output(), `"forged"`) {
		t.Error("the forged record was copied")
	}
	s.Wrap(t, "//after", site.DataKey)
	awaitCopy("//after")
}
