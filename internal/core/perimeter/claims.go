package perimeter

import (
	"maps"
	"slices"
	"strconv"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/decls"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// claimHasFunction declares claim_has(token, name, value), and the same with a
// list of values. Providers send a user's only group as a string and several as
// a list, and differ on whether true and 42 have quotes.
func claimHasFunction() cel.EnvOption {
	claims := cel.MapType(cel.StringType, cel.DynType)
	binding := cel.FunctionBinding(func(args ...ref.Val) ref.Val {
		token, ok := args[0].(traits.Mapper)
		if !ok || args[1].Type() != types.StringType {
			return types.NewErr("%s: the first two arguments must be a token and a claim's name", ClaimHas)
		}
		claim, present := token.Find(args[1])
		switch {
		case types.IsError(claim):
			return claim
		case !present, claim == types.NullValue:
			return types.False
		}
		var held []ref.Val
		for _, item := range oneOrMany(claim) {
			switch item := item.(type) {
			case types.String:
				held = append(held, item)
			case types.Bool, types.Int, types.Uint:
				held = append(held, item.ConvertToType(types.StringType))
			case types.Double:
				held = append(held, types.String(strconv.FormatFloat(float64(item), 'f', -1, 64)))
			default:
				// Not false, which a negated test would let through.
				return types.NewErr("%s: the claim holds a %s, which cannot be compared with text", ClaimHas, item.Type().TypeName())
			}
		}
		found := false
		for _, wanted := range oneOrMany(args[2]) {
			if wanted.Type() != types.StringType {
				return types.NewErr("%s: a %s is not a string", ClaimHas, wanted.Type().TypeName())
			}
			found = found || slices.Contains(held, wanted)
		}
		return types.Bool(found)
	})
	// CEL's own check of the arguments samples a claim, which may be a withheld one.
	return cel.Function(ClaimHas, decls.DisableTypeGuards(true),
		cel.Overload(ClaimHas+"_string", []*cel.Type{claims, cel.StringType, cel.StringType}, cel.BoolType, binding),
		cel.Overload(ClaimHas+"_list", []*cel.Type{claims, cel.StringType, cel.ListType(cel.StringType)}, cel.BoolType, binding),
	)
}

// Overage returns the claims that a provider has and left out of the token, each
// with the claim that says so. Entra does that to the groups of a user who has
// many: by OpenID Connect's _claim_names, or by hasgroups in the implicit flow.
func Overage(claims map[string]any) map[string]string {
	var withheld map[string]string
	note := func(name, marker string) {
		if claims[name] == nil {
			if withheld == nil {
				withheld = map[string]string{}
			}
			withheld[name] = marker
		}
	}
	if has := claims["hasgroups"]; has == true || has == "true" {
		note("groups", "hasgroups")
	}
	names, _ := claims["_claim_names"].(map[string]any)
	for name := range names {
		note(name, "_claim_names")
	}
	return withheld
}

// withOverage makes each withheld claim an error to read. Taken for
// absent, it would put the users with the most groups in none.
func withOverage(claims map[string]any) any {
	withheld := Overage(claims)
	if withheld == nil {
		return claims
	}
	claims = maps.Clone(claims)
	for name := range withheld {
		claims[name] = ""
	}
	return incomplete{types.NewStringInterfaceMap(types.DefaultTypeAdapter, claims), withheld}
}

type incomplete struct {
	traits.Mapper
	withheld map[string]string
}

func (m incomplete) Find(key ref.Val) (ref.Val, bool) {
	if name, _ := key.(types.String); m.withheld[string(name)] != "" {
		return types.NewErr("overage: the identity provider sent %s in place of the claim %s; have it send only the values that rules need, "+
			`as with Entra's "groups assigned to the application"`, m.withheld[string(name)], name), true
	}
	return m.Mapper.Find(key)
}

func (m incomplete) Get(key ref.Val) ref.Val {
	if value, found := m.Find(key); found {
		return value
	}
	return m.Mapper.Get(key)
}
