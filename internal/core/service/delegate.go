package service

import (
	"cmp"
	"context"

	"github.com/go-jose/go-jose/v4"

	"kacls/internal/core/protocol"
	"kacls/internal/core/token"
)

// DelegateRequest is the body of delegate.
type DelegateRequest struct {
	Authentication string `json:"authentication"`
	Authorization  string `json:"authorization"`
	Reason         string `json:"reason"`
}

// DelegateReply holds the delegate's authentication token.
type DelegateReply struct {
	Token string `json:"delegated_authentication"`
}

// Delegate lets another party wrap and unwrap one resource's keys for the user.
func (s *Service) Delegate(ctx context.Context, call Call, in DelegateRequest) (*DelegateReply, error) {
	return gate(ctx, s, call, protocol.Delegate, in.Reason, func(r *request) (*DelegateReply, error) {
		// 1. Validate the user. Google names no role: the delegate will need one
		// in the authorization token that it brings to wrap or unwrap.
		if err := r.verifyBoth(in.Authentication, in.Authorization); err != nil {
			return nil, err
		}
		if err := cmp.Or(r.checkSameUser(), r.caller.CheckGuest(), r.checkDelegation(), r.checkAddressee()); err != nil {
			return nil, err
		}
		if r.authorization.DelegatedTo == "" {
			return nil, protocol.Refuse(protocol.DelegationMismatch, "the authorization token names no delegate (delegated_to)")
		}
		// 2. Check the perimeter.
		if err := r.checkPerimeter(); err != nil {
			return nil, err
		}
		// 3. Sign a token for that user, delegate and resource.
		delegation := token.Delegation{To: r.authorization.DelegatedTo, ResourceName: r.authorization.ResourceName}
		signed, err := r.Verifier.Self().Delegate(r.ctx, r.who, delegation, r.now)
		return &DelegateReply{Token: signed}, err
	})
}

// Certs returns the public keys that verify the service's own tokens.
func (s *Service) Certs(ctx context.Context) jose.JSONWebKeySet {
	// A peer comes here for a key that another replica has just begun to use. If
	// the store is down, the keys that we know are still the best answer.
	_ = s.parts.Keys.RefreshForRequest(ctx)
	return s.Settings().Verifier.Self().KeySet(s.parts.Now())
}
