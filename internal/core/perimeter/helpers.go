package perimeter

import (
	"fmt"
	"net/netip"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"kacls/internal/base/address"
)

// The functions that rules have beside CEL's own.
const (
	InNetwork   = "in_network"
	InDomain    = "in_domain"
	EmailDomain = "email_domain"
	ClaimHas    = "claim_has"
)

func helpers() []cel.EnvOption {
	return []cel.EnvOption{
		membership(InNetwork, netip.ParseAddr, ParseNetwork, func(ip netip.Addr, network netip.Prefix) bool {
			return network.Contains(ip.Unmap())
		}),
		membership(InDomain, address.ParseEmail, address.ParseDomain, func(email address.Email, domain address.Domain) bool {
			return email.Domain() == domain
		}),
		claimHasFunction(),
		cel.Function(EmailDomain, cel.Overload(EmailDomain+"_string", []*cel.Type{cel.StringType}, cel.StringType,
			cel.UnaryBinding(func(arg ref.Val) ref.Val {
				email, err := parseValue(arg, address.ParseEmail)
				if err != nil {
					return types.NewErr("%s: %v", EmailDomain, err)
				}
				return types.String(email.Domain())
			}))),
	}
}

// membership declares name(member, group) and name(member, [groups]). A value
// that does not parse is an error, not false, so that a negated test cannot
// let it through.
func membership[Member, Group any](name string, parseMember func(string) (Member, error), parseGroup func(string) (Group, error), contains func(Member, Group) bool) cel.EnvOption {
	binding := cel.BinaryBinding(func(left, right ref.Val) ref.Val {
		member, err := parseValue(left, parseMember)
		if err != nil {
			return types.NewErr("%s: %v", name, err)
		}
		found := false
		for _, item := range oneOrMany(right) {
			group, err := parseValue(item, parseGroup)
			if err != nil {
				return types.NewErr("%s: %v", name, err)
			}
			found = found || contains(member, group)
		}
		return types.Bool(found)
	})
	return cel.Function(name,
		cel.Overload(name+"_string", []*cel.Type{cel.StringType, cel.StringType}, cel.BoolType, binding),
		cel.Overload(name+"_list", []*cel.Type{cel.StringType, cel.ListType(cel.StringType)}, cel.BoolType, binding),
	)
}

func oneOrMany(value ref.Val) []ref.Val {
	list, ok := value.(traits.Lister)
	if !ok {
		return []ref.Val{value}
	}
	var items []ref.Val
	for it := list.Iterator(); it.HasNext() == types.True; {
		items = append(items, it.Next())
	}
	return items
}

func parseValue[T any](value ref.Val, parse func(string) (T, error)) (T, error) {
	text, ok := value.(types.String)
	if !ok {
		var zero T
		return zero, fmt.Errorf("a %s is not a string", value.Type().TypeName())
	}
	return parse(string(text))
}

// ParseNetwork reads a range such as 10.0.0.0/8, or a single address.
func ParseNetwork(text string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(text); err == nil && ip.Zone() == "" {
		ip = ip.Unmap()
		return netip.PrefixFrom(ip, ip.BitLen()), nil
	}
	network, err := netip.ParsePrefix(text)
	if err != nil || network.Addr().Is4In6() {
		return netip.Prefix{}, fmt.Errorf("%q is not a network; write it like 192.0.2.0/24 or 2001:db8::/32", text)
	}
	return network.Masked(), nil
}
