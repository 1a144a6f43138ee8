package service

import (
	"cmp"
	"errors"
	"slices"

	"kacls/internal/base/address"
	"kacls/internal/core/blocks"
	"kacls/internal/core/envelope"
	"kacls/internal/core/keys"
	"kacls/internal/core/protocol"
	"kacls/internal/core/snapshot"
	"kacls/internal/core/token"
)

// checkUser is the first step of Google's guide, "validate the user", for a
// method that takes both tokens and one of roles.
func (r *request) checkUser(authentication, authorization string, roles ...token.Role) error {
	if err := r.verifyBoth(authentication, authorization); err != nil {
		return err
	}
	return cmp.Or(
		r.checkSameUser(),
		r.caller.CheckGuest(),
		r.checkDelegation(),
		r.checkRole(roles...),
		r.checkAddressee(),
	)
}

// verifyBoth tries the second token even when the first fails, so that the
// record says what is known.
func (r *request) verifyBoth(authentication, authorization string) error {
	return cmp.Or(r.authenticate(authentication), r.authorize(authorization))
}

func (r *request) authenticate(raw string) error {
	if raw == "" {
		return missing("authentication")
	}
	who, err := r.Verifier.Identity(r.ctx, raw, r.now)
	if err != nil {
		return err
	}
	r.who, r.known = who, true
	r.record.User, r.record.IdentityProvider = who.Email(), who.Provider()
	if delegation, ok := who.Delegation(); ok {
		r.record.DelegatedTo = clip(delegation.To, maxClaim)
	}
	r.caller.User, r.caller.Provider, r.caller.ForGuests = who.Email(), who.Provider(), who.ThroughGuestProvider()
	r.record.Guest = r.IsGuest(r.caller)
	return nil
}

// maxClaim bounds what one claim adds to a record.
const maxClaim = 1 << 10

func (r *request) authorize(raw string) error {
	if raw == "" {
		return missing("authorization")
	}
	allowed, err := r.Verifier.Authorization(r.ctx, raw, r.now)
	if err != nil {
		return err
	}
	r.authorization = &allowed
	// Anyone can get a token from Google for a key service of their own.
	r.known = r.known || r.URL.Is(allowed.ServiceURL)

	record := &r.record
	if record.User == "" {
		record.User = allowed.Email
	} else if record.User != allowed.Email {
		record.AuthorizedUser = allowed.Email
	}
	record.App, record.Role = allowed.App, clip(string(allowed.Role), maxClaim)
	record.EmailType, record.MessageID = clip(string(allowed.EmailType), maxClaim), clip(allowed.MessageID, maxClaim)
	record.DelegatedTo = cmp.Or(record.DelegatedTo, clip(allowed.DelegatedTo, maxClaim))
	r.caller.EmailType = allowed.EmailType
	record.Guest = r.IsGuest(r.caller)
	return r.setResource(allowed.ResourceName, allowed.PerimeterID)
}

// setResource names what the request is about, for the rules and the record.
func (r *request) setResource(name, perimeterID string) error {
	r.record.ResourceName, r.record.PerimeterID = clip(name, envelope.MaxResourceName), clip(perimeterID, envelope.MaxPerimeterID)
	switch {
	case len(name) > envelope.MaxResourceName:
		return tooLarge("resource_name", envelope.MaxResourceName)
	case len(perimeterID) > envelope.MaxPerimeterID:
		return tooLarge("perimeter_id", envelope.MaxPerimeterID)
	}
	return nil
}

func (r *request) checkSameUser() error {
	if r.who.Email() != r.authorization.Email {
		return protocol.Refuse(protocol.UserMismatch, "the two tokens are for different users: sign in at the identity provider as the same person as at Google")
	}
	return nil
}

// checkDelegation ties a delegated token to Google's. The resource operated on
// is Google's on wrap, and is compared with Google's on unwrap.
func (r *request) checkDelegation() error {
	delegation, delegated := r.who.Delegation()
	switch {
	case !delegated:
		return nil
	case r.record.Operation != protocol.Wrap && r.record.Operation != protocol.Unwrap:
		return protocol.Refuse(protocol.DelegationNotAllowed, "a delegated token may call wrap and unwrap alone")
	case address.Fold(delegation.To) != address.Fold(r.authorization.DelegatedTo):
		return protocol.Refuse(protocol.DelegationMismatch, "delegated_to differs between the two tokens")
	case delegation.ResourceName != r.authorization.ResourceName:
		return protocol.Refuse(protocol.DelegationMismatch, "the delegated token is for another resource_name")
	}
	return nil
}

func (r *request) checkRole(roles ...token.Role) error {
	if !slices.Contains(roles, r.authorization.Role) {
		return protocol.Refuse(protocol.RoleNotAllowed, "the role %s may not call %s", protocol.Quote(string(r.authorization.Role)), r.record.Operation)
	}
	return nil
}

// checkAddressee makes sure that Google meant this service. Another URL is the
// mark of a relay set up by an insider, and another owner that of a stranger
// who registered our URL.
func (r *request) checkAddressee() error {
	if !r.URL.Is(r.authorization.ServiceURL) {
		return protocol.Refuse(protocol.URLMismatch, "the authorization token's kacls_url is %s, and this service is %q", protocol.Quote(r.authorization.ServiceURL), r.URL)
	}
	return r.CheckOwnerDomain(r.authorization.OwnerDomain)
}

// checkBlocks leaves a blocked resource open to an admin's takeout: whoever
// investigates it has to read it.
func (r *request) checkBlocks() error {
	if err := r.Blocks.Trusted(r.ctx); err != nil {
		return protocol.Refuse(protocol.StoreUnavailable, "this replica cannot tell who is blocked").Because(err)
	}
	record := &r.record
	users := []address.Email{record.User, address.Email(address.Fold(record.DelegatedTo))}
	if r.who != nil {
		users = append(users, r.who.Addresses()...)
	}
	for _, user := range users {
		if user != "" && r.Blocks.Has(blocks.Target{User: user}) {
			return protocol.Refuse(protocol.UserBlocked, "%s is blocked at this key service", protocol.Quote(string(user)))
		}
	}
	takeout := record.Operation == protocol.PrivilegedUnwrap && r.peer == nil
	for _, name := range protocol.ResourceSpellings(record.ResourceName) {
		if !takeout && r.Blocks.Has(blocks.Target{Resource: name}) {
			return protocol.Refuse(protocol.ResourceBlocked, "the resource is blocked at this key service")
		}
	}
	return nil
}

// checkPerimeter applies the organisation's blocks and rules to what the record
// says by now. Every method calls it.
func (r *request) checkPerimeter() error {
	if err := r.checkBlocks(); err != nil {
		return err
	}
	var authn, authz token.Claims
	if r.who != nil {
		authn = r.who.Claims()
	} else if r.peer != nil {
		authn = r.peer.Claims
	}
	if r.authorization != nil {
		authz = r.authorization.Claims
	}
	return r.ApplyRules(&r.record, authn, authz)
}

// keyRefusal explains why a blob was not sealed or opened, if it was not.
func keyRefusal(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, envelope.ErrInvalid):
		return protocol.Refuse(protocol.BlobInvalid, "the wrapped key does not open: it is damaged, of another kind, or from another key service")
	case errors.As(err, new(envelope.UnknownKeyError)):
		return protocol.Refuse(protocol.KeyVersionUnknown, "this service does not have the key that the wrapped key needs").Because(err)
	case errors.Is(err, snapshot.ErrBehind):
		return protocol.Refuse(protocol.KeyringUnavailable, "this replica cannot tell which key versions are enabled").Because(err)
	case errors.Is(err, envelope.ErrSize):
		return protocol.Refuse(protocol.FieldTooLarge, "%v", err)
	case errors.Is(err, keys.ErrDisabled):
		return protocol.Refuse(protocol.KeyDisabled, "%v", err)
	case errors.Is(err, keys.ErrDestroyed):
		return protocol.Refuse(protocol.KeyDestroyed, "%v", err)
	}
	return protocol.Refuse(protocol.CustodianUnavailable, "the HSM or KMS that holds the key is unavailable").Because(err)
}
