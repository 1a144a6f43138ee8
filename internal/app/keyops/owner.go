package keyops

import (
	"context"
	"fmt"
	"slices"

	"kacls/internal/app/config"
	"kacls/internal/backend/postgres"
	"kacls/internal/core/audit"
	"kacls/internal/state/keyring"
	"kacls/internal/state/store"
)

// SchemaMismatch says why s may not be the store that the configuration means, if so. That is
// a warning only where the store has this service's keyring, as an earlier release could leave it.
func SchemaMismatch(s store.Store) error {
	if database, ok := s.(*postgres.Store); ok {
		return database.Astray()
	}
	return nil
}

func tenantOf(cfg *config.Config) keyring.Tenant {
	return keyring.Tenant{URL: cfg.URL.String(), Domains: cfg.WorkspaceDomains}
}

// CheckOwner refuses another tenant's keyring, which opens if the two share a root key.
func (m Manager) CheckOwner(ctx context.Context) error {
	const fix = "put back this service's own, or rebuild it with `kacls keys restore --set-aside`"
	is := tenantOf(m.Config())
	was := m.Keys.Ring().Tenant
	mismatch := SchemaMismatch(m.Store)
	switch {
	case was.URL == is.URL:
		return nil
	case was.URL != "" && mismatch != nil:
		return fmt.Errorf("%w, %s: %w", keyring.ErrOtherTenant, was.URL, mismatch)
	case !was.Is(is):
		return fmt.Errorf("%w, %s of %v; %s. To change both url and workspace_domains, start the service once in between",
			keyring.ErrOtherTenant, was.URL, was.Domains, fix)
	}
	// A service that has moved still has its log.
	foreign, err := m.logIsAnothers(ctx)
	if foreign {
		return fmt.Errorf("%w: it did not sign the audit log beside it; %s", keyring.ErrOtherTenant, fix)
	}
	if was.URL == "" {
		return nil
	}
	return err
}

func (m Manager) logIsAnothers(ctx context.Context) (bool, error) {
	const enough = 8
	sink := m.Store.NewSink()
	defer sink.Close()
	lines, err := sink.Latest(ctx, enough)
	for _, line := range lines {
		if _, unsigned := audit.SignedHead(line, m.Keys.Ring().AuditPublicKeys().All()); unsigned == nil {
			return false, err
		}
	}
	return len(lines) > 0, err
}

// Claim has ring say that it belongs to the service under cfg.
func Claim(ring *keyring.Ring, cfg *config.Config) {
	is := tenantOf(cfg)
	is.Moves = ring.Tenant.Moves + 1
	ring.Tenant = is
}

// NoteOwner notes in the stored keyring whose it is.
func (m Manager) NoteOwner(ctx context.Context) error {
	cfg := m.Config()
	was := m.Keys.Ring().Tenant
	if was.URL == cfg.URL.String() && slices.Equal(was.Domains, cfg.WorkspaceDomains) {
		return nil
	}
	return m.Keys.Note(ctx, func(ring *keyring.Ring) error {
		Claim(ring, cfg)
		return nil
	})
}
