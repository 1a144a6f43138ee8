package e2e

import (
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

// everythingIn returns the content of each file, and an entry for each folder.
func everythingIn(t *testing.T, folder string) map[string]string {
	t.Helper()
	all := testkit.FilesIn(t, folder)
	testkit.Check(t, fs.WalkDir(os.DirFS(folder), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			all[path+"/"] = ""
		}
		return err
	}))
	return all
}

// wantUntouched checks that do leaves the site's folder as it was.
func wantUntouched(t *testing.T, s *site.Site, what string, do func()) {
	t.Helper()
	before := everythingIn(t, s.Dir)
	do()
	after := everythingIn(t, s.Dir)
	for path, content := range after {
		old, existed := before[path]
		if !existed || old != content {
			t.Errorf("%s wrote %s", what, path)
		}
	}
	for path := range before {
		if _, exists := after[path]; !exists {
			t.Errorf("%s removed %s", what, path)
		}
	}
}

func wantDryRun(t *testing.T, s *site.Site, command string, says ...string) {
	t.Helper()
	wantUntouched(t, s, command, func() {
		said := s.Run(t, append(strings.Fields(command), "--dry-run")...)
		site.WantSaid(t, said, "Dry run: nothing was written")
		for _, want := range says {
			site.WantSaid(t, said, want)
		}
	})
}

func TestDryRunOfAKeyCommandWritesNothing(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	device := s.TransitKeyAt(t, 2)
	here := device[0].URI
	there := device[1].URI
	s.Run(t, "keys", "init")
	s.Run(t, "keys", "rotate")
	s.Run(t, "keys", "disable", "1")
	s.BackdateDisable(t, 1)
	s.Run(t, "keys", "rotate", "--resident", here)
	rollBack := snapshot(t, s, "data", "backups")
	s.Run(t, "keys", "disable", "2")
	s.Run(t, "keys", "backup", "-o", "later.age")
	rollBack()

	for command, says := range map[string][]string{
		"keys rotate":                            {"may widen access", "out of its HSM or KMS", "key version 4 added"},
		"keys rotate --resident " + there:        {"key version 4 added, in " + there},
		"keys disable 2":                         {"key version 2 disabled"},
		"keys enable 1":                          {"may widen access", "key version 1 enabled"},
		"keys destroy 1":                         {"key version 1 destroyed"},
		"keys reseal --to file:new.key":          {"encrypted under a new root key"},
		"keys relocate 3 --to " + there:          {"key version 3 relocated from " + here + " to " + there},
		"keys rotate-signing":                    {"signing key ", " added", " withdrawn"},
		"keys rotate-audit":                      {"audit key ", " added", " retired"},
		"keys backup":                            {"would change no key"},
		"keys backup -o new.age":                 {"would change no key"},
		"keys restore later.age -i identity.txt": {"key version 2 disabled"},
	} {
		wantDryRun(t, s, command, says...)
	}
	site.WantChanges(t, answer[shownChanges](t, s, "keys disable 2 --dry-run --json").Changes, "key.disabled version 2")
	wantUntouched(t, s, "a refused dry run", func() {
		s.RunFails(t, "30 days", "keys", "destroy", "2", "--dry-run")
		s.RunFails(t, "primary", "keys", "disable", "3", "--dry-run")
		s.RunFails(t, "exists already", "keys", "init", "--dry-run")
	})
}

func TestDryRunMakesNoDataFolder(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	wantDryRun(t, s, "keys init", "key version 1 added", "key version 1 made the primary")

	s.Run(t, "keys", "init")
	s.Run(t, "keys", "backup", "-o", "saved.age")
	testkit.Check(t, os.RemoveAll(s.Path("data")))
	// The mirror has the keyring, and any other command would put it back.
	wantDryRun(t, s, "keys restore saved.age -i identity.txt")

	testkit.Check(t, os.RemoveAll(s.Path("backups")))
	testkit.Check(t, os.Remove(s.Path("root.key")))
	wantDryRun(t, s, "keys restore saved.age -i identity.txt", "key version 1 added")

	s.Write(t, "data/keyring.json", "damaged")
	wantDryRun(t, s, "keys restore saved.age -i identity.txt --set-aside", "key version 1 added")
}

func TestDryRunRepairsNothing(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	s.Configure(t, s.WithBackups(t))
	s.Run(t, "keys", "init")
	rollBack := snapshot(t, s, "data")
	s.Run(t, "keys", "rotate")
	rollBack()
	wantDryRun(t, s, "keys rotate", "key version 3 added")
}

func TestDryRunOfTheGmailCAWritesNothing(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	for name, content := range testkit.FilesIn(t, "testdata/gmailca") {
		s.Write(t, name, content)
	}
	s.Configure(t, "")
	wantDryRun(t, s, "gmail ca renew root-key.age -i identity.txt --out ca", "the Gmail CA ")

	fresh := site.New(t)
	fresh.Configure(t, fresh.WithBackups(t))
	fresh.Run(t, "keys", "init")
	wantDryRun(t, fresh, "gmail ca init --name Example --out ca --crl-url "+fresh.URL+"/crl", `the Gmail CA "Example`)
}

func TestDryRunLeavesAnOlderFormat(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"format1", "format2"} {
		s := site.New(t)
		s.Thaw(t, format)
		s.Configure(t, "")
		// The sample's replica is not to count as running, whatever the date.
		testkit.Check(t, os.RemoveAll(s.Path("data/replicas.json")))
		wantDryRun(t, s, "upgrade finish", "to format 3")
		wantDryRun(t, s, "keys reseal --to file:new.key", "a new root key")
	}
}

func TestDryRunWritesNothingToTheDatabase(t *testing.T) {
	t.Parallel()
	s := site.New(t)
	url := database.Empty(t)
	s.Configure(t, "")
	s.Run(t, "keys", "init")
	s.Configure(t, site.DatabaseConfig(url))
	wantDryRun(t, s, "database import data", "key version 1 added")
	wantDryRun(t, s, "keys init", "key version 1 added")
	rows := func() []string {
		return database.Query[string](t, url, "SELECT d::text FROM kacls_documents d UNION ALL SELECT a::text FROM kacls_audit a ORDER BY 1")
	}
	if got := database.Query[string](t, url, "SELECT tablename::text FROM pg_tables WHERE tablename LIKE 'kacls%'"); len(got) > 0 {
		t.Errorf("the database has the tables %q", got)
	}

	s.Run(t, "database", "import", "data")
	before := rows()
	wantDryRun(t, s, "keys rotate", "key version 2 added")
	if !slices.Equal(rows(), before) {
		t.Error("the dry run of a rotation wrote to the database")
	}
}
