package state

import (
	"cmp"
	"net/netip"
	"os"
	"time"

	"kacls/internal/base/account"
	"kacls/internal/base/address"
	"kacls/internal/core/audit"
)

// ServiceAccount stands for the system account in what a service does by itself, such
// as a limit's block. Otherwise that would pass for a command of whoever started it.
const ServiceAccount = "kacls-service"

// Author is a person who is signed in at the console. The zero value is whoever runs
// the command line, or the service itself.
type Author struct {
	Email    address.Email
	Aliases  []address.Email
	ClientIP netip.Addr
}

// Serve says that from now on, this process acts as the service.
func (g *Gate) Serve() { g.serving.Store(true) }

// NameOf returns the author's address, or else the system account as account@host.
func (g *Gate) NameOf(by Author) string {
	if by.Email != "" {
		return string(by.Email)
	}
	if g.serving.Load() {
		return ServiceAccount + "@" + account.Host()
	}
	return account.Name() + "@" + account.Host()
}

// sign puts the author in a record.
func (g *Gate) sign(r *audit.Record, by Author) {
	r.Actor = by.Email
	r.ClientIP = by.ClientIP
	if by.Email != "" {
		return
	}
	r.Operator = g.NameOf(by)
	if !g.serving.Load() {
		r.SudoUser = shortName(cmp.Or(os.Getenv("SUDO_USER"), os.Getenv("DOAS_USER")))
	}
}

func shortName(name string) string {
	const longest = 256
	return name[:min(len(name), longest)]
}

// Now returns the time as documents store it.
func Now() time.Time { return time.Now().UTC().Truncate(time.Second) }
