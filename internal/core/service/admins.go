package service

import (
	"cmp"
	"slices"

	"kacls/internal/base/address"
	"kacls/internal/core/blocks"
	"kacls/internal/core/protocol"
)

// Admins are the people who may call the privileged methods. No token of
// Google's guards those, so this list is all that stands before every key.
type Admins struct {
	// Provider is the name of the one identity provider that they must use.
	Provider string
	Emails   []address.Email
	// Audiences are the OAuth clients whose tokens count. Nil, unlike an empty list,
	// means all of the provider's, as in configurations from before the setting.
	Audiences []string
	// PerMinute is how many privileged calls each may make.
	PerMinute int
	// Approval makes the release of a key depend on a second admin's grant.
	Approval bool
}

// Lists reports whether email is an admin's.
func (a Admins) Lists(email address.Email) bool { return slices.Contains(a.Emails, email) }

// Unblocked returns the admins who are not on list.
func (a Admins) Unblocked(list blocks.List) []address.Email {
	return slices.DeleteFunc(slices.Clone(a.Emails), func(email address.Email) bool { return list.Has(blocks.Target{User: email}) })
}

// checkAdmin is the first step of a privileged method.
func (r *request) checkAdmin(authentication string) error {
	if err := r.authenticate(authentication); err != nil {
		return err
	}
	if err := cmp.Or(r.checkDelegation(), r.CheckListed(r.caller, r.record.Operation)); err != nil {
		return err
	}
	r.record.Clients = r.who.Clients()
	if err := r.CheckClients(r.record.Clients, r.record.Operation); err != nil {
		return err
	}
	if !r.Limits.Admins.Allow(r.who.Email(), r.Admins.PerMinute) {
		return protocol.Refuse(protocol.RateLimited, "this admin has made more than %d privileged calls in a minute", r.Admins.PerMinute)
	}
	return nil
}
