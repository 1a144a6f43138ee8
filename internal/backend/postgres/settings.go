package postgres

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"kacls/internal/base/textfile"
)

const poolSize = 8

// Settings name a database.
type Settings struct {
	// URL may hold a password, and is never shown.
	URL string
	// Schema is empty for the account's default.
	Schema       string
	PasswordFile string
	// DryRun keeps [Open] from making or changing a table.
	DryRun bool
}

var schemaName = regexp.MustCompile(`^[a-z_][a-z0-9_]{0,62}$`)

// CheckSchema says what is wrong with the name of a schema.
func CheckSchema(name string) error {
	if !schemaName.MatchString(name) || strings.HasPrefix(name, "pg_") {
		return errors.New("not a schema's name; write lower-case letters, digits and _, like kacls_acme")
	}
	return nil
}

// CheckURL says what is wrong with a database's URL, without repeating it.
func CheckURL(text string) error {
	scheme, rest, _ := strings.Cut(text, "://")
	if scheme != "postgres" && scheme != "postgresql" || rest == "" {
		return errors.New("not the URL of a database; write it like postgres://kacls@db.example.com/kacls?sslmode=verify-full")
	}
	// The rest of such a password would pass for a host or a database, and so
	// reach a name server and our messages.
	if at := strings.LastIndex(rest, "@"); at >= 0 && strings.ContainsAny(rest[:at], "@/?") {
		return errors.New("it is unclear where the host begins; in a name, password or option write @ as %40, / as %2F and ? as %3F, or use database_password_file")
	}
	return nil
}

func poolConfig(settings Settings) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(settings.URL)
	if err != nil {
		// The message quotes the URL, and hides its password only at best.
		if file, ok := errors.AsType[*fs.PathError](err); ok {
			return nil, fmt.Errorf("database_url names a file that cannot be read: %w", file)
		}
		return nil, errors.New("database_url cannot be used; check its port and its options, such as sslmode, and write any % in a password as %25")
	}
	conn := config.ConnConfig
	if !strings.Contains(settings.URL, "pool_max_conns") {
		config.MaxConns = poolSize
	}
	config.MaxConns = max(config.MaxConns, poolSize/2)
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = quickDeadline
	}
	// An idle connection that a firewall has forgotten must not cost a request its deadline.
	config.PingTimeout = time.Second
	config.BeforeClose = func(conn *pgx.Conn) {
		if conn.IsClosed() {
			// It broke. The pool would keep its place while it waits for a last word.
			_ = conn.PgConn().Conn().Close()
		}
	}
	// No prepared statements: a pooler loses them, and their plans cannot use the partial indexes.
	conn.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	conn.RuntimeParams["application_name"] = "kacls"
	if slices.ContainsFunc(conn.Fallbacks, func(f *pgconn.FallbackConfig) bool { return f.Host != conn.Host || f.Port != conn.Port }) && conn.ValidateConnect == nil {
		// Of several hosts, a standby would show an old keyring and take no record.
		conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	if settings.PasswordFile != "" {
		// At each connection, so that the password can be changed while we run.
		config.BeforeConnect = func(_ context.Context, conn *pgx.ConnConfig) error {
			text, err := textfile.Read(settings.PasswordFile)
			if err != nil {
				return fmt.Errorf("database_password_file: %w", err)
			}
			conn.Password = string(bytes.TrimRight(text, "\n"))
			return nil
		}
	}
	return config, nil
}
