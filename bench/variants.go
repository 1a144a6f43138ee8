package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"kacls/internal/app/config"
	"kacls/internal/app/tenant"
	"kacls/internal/base/address"
	"kacls/internal/core/blocks"
	"kacls/internal/core/token"
	"kacls/internal/state"
	"kacls/internal/testkit/database"
	"kacls/internal/testkit/softhsmtest"
)

// against compares unwrap at another service with one that has the usual settings.
func (l *lab) against(title, name string, other *server, target float64) error {
	usual, calls, err := l.ready("usual", "", l.workspace())
	if err != nil {
		return err
	}
	otherCalls, err := l.unwraps(other, l.workspace())
	if err != nil {
		return err
	}
	heading(title)
	a, b := l.steady("unwrap, "+name, other, otherCalls), l.steady("unwrap, usual settings", usual, calls)
	if err := l.compare(b, a); err != nil {
		return err
	}
	ratio(name+" / usual", a, b, target)
	return nil
}

// newDatabase returns the setting that names an empty database.
func (l *lab) newDatabase() (string, error) {
	address, err := freeAddress()
	if err != nil {
		return "", err
	}
	server, err := database.New(l.ctx, address)
	if err != nil {
		return "", err
	}
	l.atEnd(server.Close)
	url, err := server.Create(l.ctx)
	return "database_url: " + url + "\n", err
}

func (l *lab) postgres() error {
	setting, err := l.newDatabase()
	if errors.Is(err, database.ErrMissing) {
		return skipped("PostgreSQL", err)
	} else if err != nil {
		return err
	}
	service, err := l.service("postgres", setting)
	if err != nil {
		return err
	}
	return l.against("PostgreSQL on this machine", "PostgreSQL", service, 50)
}

func (l *lab) hsm() error {
	folder := filepath.Join(l.root, "token")
	if err := os.Mkdir(folder, 0o700); err != nil {
		return err
	}
	device, err := softhsmtest.Create(folder)
	if err != nil {
		return skipped("SoftHSM", err)
	}
	s, err := l.newSite("hsm", "", device.Env...)
	if err != nil {
		return err
	}
	if err := s.run("keys", "rotate", "--resident", string(device.URI)); err != nil {
		return err
	}
	service, err := s.serve()
	if err != nil {
		return err
	}
	return l.against("A key resident in SoftHSM", "resident key", service, 0)
}

func (l *lab) scale() error {
	small, err := l.sized(l.workspace(), regulars, 1)
	if err != nil {
		return err
	}
	large, err := l.sized(l.cast(l.users, l.users), l.users, 10)
	if err != nil {
		return err
	}
	heading("With rules, labels and a limit")
	if err := l.compare(small, large); err != nil {
		return err
	}
	ratio("large / small", large, small, 85)
	memoryWithin(150, "peak", large.target.peakMemory())
	return nil
}

// labelled puts a label on every key, and has a rule for it.
const labelled = `labels:
  - {name: engineering, when: 'claim_has(authn, "groups", "engineering")'}
perimeters:
  - {name: engineering-only, when: '"engineering" in labels', require: 'claim_has(authn, "groups", "engineering")'}
`

// sized spreads the blobs over all the key versions.
func (l *lab) sized(people []person, users, times int) (*entry, error) {
	versions, providers, blocked := 10*times, 5*times, 100*times
	var partners strings.Builder
	for i := range providers - 2 {
		issuer := l.issuers.NewProvider(fmt.Sprintf("partner-%d-%d", times, i), jose.ES256)
		fmt.Fprintf(&partners, "  - {name: partner%d, issuer: '%s', audiences: [web], domains: [partner%[1]d.example]}\n", i, issuer.Name)
	}
	s, err := l.newSite(fmt.Sprintf("scale-%d", times), partners.String()+aLimit+labelled)
	if err != nil {
		return nil, err
	}
	d, err := s.open()
	if err != nil {
		return nil, err
	}
	for i := range blocked {
		target := blocks.Target{User: address.Email(fmt.Sprintf("former%d@example.com", i))}
		if _, err := d.Blocks.Add(l.ctx, state.Author{}, target, "left"); err != nil {
			return nil, err
		}
	}
	service, err := s.serve()
	if err != nil {
		return nil, err
	}
	var calls []call
	for v := range versions {
		if v > 0 {
			if _, err := d.KeyOps.Rotate(l.ctx, ""); err != nil {
				return nil, err
			}
			// Asking for the signing keys makes the service look at the keyring now.
			if _, err := token.Fetch(l.ctx, nil, "http://"+service.address+"/v1/certs"); err != nil {
				return nil, err
			}
		}
		some, err := l.unwraps(service, people[v*len(people)/versions:(v+1)*len(people)/versions])
		if err != nil {
			return nil, err
		}
		calls = append(calls, some...)
	}
	return l.steady(fmt.Sprintf("%d users, %d keys, %d IdPs, %d blocks", users, versions, providers, blocked), service, calls), nil
}

func (s *site) open() (*tenant.Tenant, error) {
	cfg, err := config.Load(s.configPath())
	if err != nil {
		return nil, err
	}
	d, err := tenant.Open(s.ctx, cfg, slog.New(slog.DiscardHandler))
	if err == nil {
		s.atEnd(d.Close)
	}
	return d, err
}
