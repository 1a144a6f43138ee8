package e2e

import (
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"kacls/internal/app/evidence"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/site"
)

func TestCommandsOnPostgreSQL(t *testing.T) {
	t.Parallel()
	s, db := site.New(t), database.Empty(t)
	s.Start(t, site.DatabaseConfig(db))
	blob := s.Wrap(t, site.Doc, site.DataKey)
	s.Server.Stop(t)
	recipient := strings.TrimSpace(s.Run(t, "keys", "recovery-identity", "identity"))
	for _, c := range []struct{ command, says string }{
		{"keys rotate", "version 2 is now the primary"},
		{"keys disable 1", "is disabled"},
		{"keys enable 1", "is enabled"},
		{"keys list --json", `"enabled"`},
		{"keys backup -o saved.age -r " + recipient, "saved.age"},
		{"keys reseal --to file:root.key", "now encrypted"},
		{"block add --user " + site.Bob, "Blocked"},
		{"block list", site.Bob},
		{"block remove --user " + site.Bob, "Unblocked"},
		{"audit search --operation wrap --since 1h --user " + site.Alice, site.Doc},
		{"audit prune --older-than 1d", "Nothing is old enough"},
	} {
		s.RunSays(t, c.says, strings.Fields(c.command)...)
	}
	s.Write(t, "checkpoint", s.Run(t, "audit", "checkpoint"))
	s.RunSays(t, "The log verifies", "audit", "verify", "--checkpoint", "checkpoint")
	if _, err := os.Stat(s.Path("data")); err == nil {
		t.Error("a command made a data folder")
	}

	// The last chain is vouched for by the checkpoint alone.
	database.MustExec(t, db, `DELETE FROM kacls_audit WHERE chain IN (SELECT chain FROM kacls_audit WHERE operation = 'block.remove')`)
	s.RunFails(t, "the whole chain is missing", "audit", "verify", "--checkpoint", "checkpoint")

	s.Configure(t, site.DatabaseConfig(database.Empty(t)))
	s.RunFails(t, "there is no keyring", "serve")
	s.Run(t, "keys", "restore", "saved.age", "-i", "identity")
	s.Serve(t)
	site.WantKey(t, s.Unwrap(t, site.Doc, blob), site.DataKey)
}

func TestVerifyFindsChangedRows(t *testing.T) {
	t.Parallel()
	s, db := site.New(t), database.Empty(t)
	s.Start(t, site.DatabaseConfig(db))
	s.Unwrap(t, site.Doc, s.Wrap(t, site.Doc, site.DataKey))
	s.Server.Stop(t)
	d := s.Open(t)
	database.MustExec(t, db, "CREATE TABLE untouched AS TABLE kacls_audit")
	const relabelled = "the columns that find it differ"
	for change, want := range map[string]string{
		"UPDATE kacls_audit SET line = convert_to(replace(convert_from(line, 'UTF8'), '\"test\"', '\"fine\"'), 'UTF8')": "edited",
		"UPDATE kacls_audit SET line = 'gone'":                  "not an audit record",
		"DELETE FROM kacls_audit":                               "removed or moved",
		"UPDATE kacls_audit SET user_key = 0":                   relabelled,
		"UPDATE kacls_audit SET resource_key = 0":               relabelled,
		"UPDATE kacls_audit SET operation = 'status'":           relabelled,
		"UPDATE kacls_audit SET outcome = 'refused'":            relabelled,
		"UPDATE kacls_audit SET refusal = 'x'":                  relabelled,
		"UPDATE kacls_audit SET would_refuse = true":            relabelled,
		"UPDATE kacls_audit SET request_id = ''":                relabelled,
		"UPDATE kacls_audit SET time = time - interval '1 day'": relabelled,
		"UPDATE kacls_audit SET time = 'infinity'":              relabelled,
		"UPDATE kacls_audit SET seq = -1":                       relabelled,
		"UPDATE kacls_audit SET chain = ''":                     relabelled,
	} {
		database.MustExec(t, db, "TRUNCATE kacls_audit; INSERT INTO kacls_audit TABLE untouched; "+change+" WHERE operation = 'unwrap'")
		report, err := evidence.Verify(t.Context(), d.Store, d.Keys.Ring().AuditPublicKeys(), nil)
		if err != nil || !strings.Contains(fmt.Sprint(report.Faults), want) {
			t.Errorf("%s: got %v and the faults %v, want %q", change, err, report.Faults, want)
		}
	}
	s.RunFails(t, "FAULT: kacls_audit_2", "audit", "verify")
}

func TestNewerTablesAreRefused(t *testing.T) {
	t.Parallel()
	s, db := site.New(t), database.Empty(t)
	s.Configure(t, site.DatabaseConfig(db))
	s.Run(t, "audit", "search")
	database.MustExec(t, db, "INSERT INTO kacls_migrations VALUES (999)")
	s.RunFails(t, "its tables have version 999", "serve")
}

func TestCommitsAreSynchronousWhateverTheDatabaseSays(t *testing.T) {
	t.Parallel()
	s, db := site.New(t), database.Empty(t)
	s.Configure(t, site.DatabaseConfig(db))
	s.Run(t, "keys", "init")
	database.MustExec(t, db, `CREATE TABLE seen (setting text);
		CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO seen VALUES (TG_TABLE_NAME || ' ' || current_setting('synchronous_commit')); RETURN NULL; END$$;
		CREATE TRIGGER see AFTER INSERT ON kacls_audit EXECUTE FUNCTION see();
		CREATE TRIGGER see AFTER INSERT ON kacls_documents EXECUTE FUNCTION see()`)
	name := database.Query[string](t, db, "SELECT current_database()")[0]
	for set, want := range map[string]string{"off": "on", "local": "on", "remote_apply": "remote_apply"} {
		database.MustExec(t, db, "DELETE FROM seen; ALTER DATABASE "+name+" SET synchronous_commit = "+set)
		s.Run(t, "block", "add", "--user", site.Bob)
		if got := database.Query[string](t, db, "SELECT DISTINCT * FROM seen ORDER BY 1"); !slices.Equal(got, []string{"kacls_audit " + want, "kacls_documents " + want}) {
			t.Errorf("with %s, the record and the block were committed under %v, want %s", set, got, want)
		}
	}
}

func TestDatabaseAccountsAndPasswords(t *testing.T) {
	t.Parallel()
	const password = "sesame"
	s, db := site.New(t), database.Empty(t)
	u, err := url.Parse(db)
	testkit.Check(t, err)
	name := u.Path[1:]
	owner, auditor := name+"_owner", name+"_auditor"
	database.MustExec(t, db, fmt.Sprintf("CREATE ROLE %[1]s LOGIN PASSWORD '%[3]s@/%[3]s'; CREATE ROLE %[2]s LOGIN PASSWORD '%[3]s'; ALTER DATABASE %[4]s OWNER TO %[1]s",
		owner, auditor, password, name))
	as := func(user, hosts string) string {
		return site.DatabaseConfig("postgres://" + user + "@" + hosts + "/" + name + "?sslmode=disable")
	}
	encoded, closed := owner+":"+password+"%40%2F"+password, testkit.FreeAddress(t)

	var said string
	for _, c := range []struct{ keys, says string }{
		{as(owner+":"+password, u.Host), "password authentication failed"},
		{as(auditor+":"+password, u.Host), "the account should own the database"},
		{as(encoded, closed), "connection refused"},
		{as(encoded, "127.0.0.1:port"), "check its port"},
		{as(owner+":"+password+"%", u.Host), "%25"},
		{as(owner+":"+password+"@"+password, u.Host), "write @ as %40"},
		{as("127.0.0.1:1/"+password, u.Host), "/ as %2F"},
		{site.DatabaseConfig("host=127.0.0.1 password=" + password), "not the URL of a database"},
		{as(owner, u.Host) + "database_password_file: missing\n", "database_password_file"},
	} {
		s.Configure(t, c.keys)
		said += s.RunFails(t, c.says, "keys", "init")
	}

	// Of several hosts, the first is down.
	s.Configure(t, as(encoded, closed+","+u.Host))
	said += s.Run(t, "keys", "init")
	s.Write(t, "password", "\ufeff"+password+"@/"+password+"\r\n")
	s.Configure(t, as(owner, u.Host)+"database_password_file: password\n")
	s.Serve(t)
	s.Wrap(t, site.Doc, site.DataKey)
	key := strings.TrimSpace(s.Run(t, "audit", "public-key"))

	database.MustExec(t, db, "GRANT SELECT ON kacls_migrations, kacls_audit, kacls_audit_heads TO "+auditor)
	s.Configure(t, as(auditor+":"+password, u.Host))
	s.RunSays(t, "The log verifies", "audit", "verify", "--public-key", key)
	said += s.Run(t, "audit", "search", "--json") + s.Server.Output()
	if strings.Contains(said, password) {
		t.Errorf("the password is in the output:\n%s", said)
	}
}
