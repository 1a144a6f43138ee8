package reload

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"kacls/internal/app/config"
	"kacls/internal/app/keyops"
	"kacls/internal/core/token"
)

// try makes sure that what next names anew works, before it replaces what does. What has not
// changed is not tried, so an outage stops no other correction.
func (r *Reloader) try(ctx context.Context, running, next *config.Config) error {
	return errors.Join(r.tryRootKeys(ctx, running, next), r.tryIssuers(ctx, running, next))
}

func (r *Reloader) tryRootKeys(ctx context.Context, running, next *config.Config) error {
	if next.RootKey == running.RootKey && next.PreviousRootKey == running.PreviousRootKey {
		return nil
	}
	roots := keyops.RootsOf(func() *config.Config { return next })
	if err := r.Keys.OpensWith(ctx, r.Gate.Store, roots); err != nil {
		return fmt.Errorf("a restart would fail with the root key %s: %w", next.RootKey, err)
	}
	if next.RootKey == running.RootKey || next.PreviousRootKey == "" {
		return nil
	}
	// The previous key may be the one that opened.
	if err := keyops.TryRootKey(ctx, next, next.RootKey); err != nil {
		return fmt.Errorf("the new root key %s does not work: %w", next.RootKey, err)
	}
	return nil
}

func (r *Reloader) tryIssuers(ctx context.Context, running, next *config.Config) (err error) {
	before := keySources(running)
	after := keySources(next)
	replaces := slices.ContainsFunc(before, func(s token.Source) bool { return !slices.Contains(after, s) })
	for _, source := range after {
		if slices.Contains(before, source) || isBuiltIn(source) {
			continue
		}
		_, failure := source.Load(ctx, nil)
		switch {
		case failure == nil:
		case replaces:
			err = errors.Join(err, fmt.Errorf("the signing keys at %v cannot be fetched, so those users would get 503: %w", source, failure))
		default:
			r.Gate.Logger.Warn("the signing keys of a new issuer cannot be fetched yet", "source", source.String(), "error", failure)
		}
	}
	return err
}

func keySources(cfg *config.Config) (sources []token.Source) {
	for _, provider := range cfg.Tokens.Providers {
		sources = append(sources, provider.Keys)
	}
	for _, authorizer := range cfg.Tokens.Authorizers {
		sources = append(sources, authorizer.Keys)
	}
	return sources
}

// isBuiltIn reports whether nobody has typed the source, so that it cannot be mistyped.
func isBuiltIn(source token.Source) bool {
	return slices.ContainsFunc(token.GoogleAuthorizers(), func(a token.Authorizer) bool { return a.Keys == source })
}
