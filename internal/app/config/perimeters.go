package config

import (
	"cmp"
	"slices"
	"strings"

	"kacls/internal/app/rulecheck"
	"kacls/internal/base/yamlfile"
	"kacls/internal/core/perimeter"
	"kacls/internal/core/protocol"
)

type ruleEntry struct {
	Name       string               `yaml:"name"`
	When       string               `yaml:"when"`
	Require    string               `yaml:"require"`
	Operations []protocol.Operation `yaml:"operations"`
	Mode       perimeter.Mode       `yaml:"mode"`
}

func (c *checker) perimeters(entries []ruleEntry) {
	names := unique{}
	for i, entry := range entries {
		at := yamlfile.Path("perimeters").Index(i)
		rule := perimeter.Rule{Name: entry.Name, Mode: cmp.Or(entry.Mode, perimeter.Enforce)}
		if rule.Name == "" {
			c.Problemf(at.Key("name"), "missing; name the rule, like name: finance-only, so that a refusal can say which it was")
		} else {
			names.check(c, at.Key("name"), rule.Name, "give each rule a name of its own")
		}
		if entry.When != "" {
			rule.When = c.expression(at.Key("when"), entry.When)
		}
		if entry.Require == "" {
			c.Problemf(at.Key("require"), `missing; write the condition that must hold, like require: in_domain(user, "example.com")`)
		} else {
			rule.Require = c.expression(at.Key("require"), entry.Require)
		}
		if rule.Mode != perimeter.Enforce && rule.Mode != perimeter.Log {
			c.Problemf(at.Key("mode"), "%q is not a mode; write enforce or log", rule.Mode)
		}
		rule.Operations = c.ruleOperations(at.Key("operations"), entry.Operations)
		c.out.Policy = append(c.out.Policy, rule)
	}
}

func (c *checker) expression(at yamlfile.Path, source string) *perimeter.Expression {
	expression, err := rulecheck.Compile(source)
	if err != nil {
		c.Problemf(at, "%v", err)
	}
	return expression
}

func (c *checker) ruleOperations(at yamlfile.Path, names []protocol.Operation) []protocol.Operation {
	if !c.Has(at) {
		return perimeter.DefaultOperations()
	}
	if len(names) == 0 {
		c.Problemf(at, "with an empty list the rule would never apply; list the methods, or remove the key for the default")
	}
	methods := protocol.Methods()
	for i, name := range names {
		if slices.Contains(methods, name) {
			continue
		}
		if near := yamlfile.Nearest(name, methods); near != "" {
			c.Problemf(at.Index(i), "%q is not a method; did you mean %s?", name, near)
		} else {
			c.Problemf(at.Index(i), "%q is not a method; write one of %v", name, methods)
		}
	}
	return names
}

type claimKeys struct {
	Authn []string `yaml:"authn"`
	Authz []string `yaml:"authz"`
}

func (c *checker) recordedClaims(f claimKeys) {
	c.out.Audit.Claims = c.out.Policy.Reads().With(c.out.Limits.Reads()).With(c.out.Labels.Reads()).With(perimeter.Reads{
		Authn: c.claimSet("audit.claims.authn", f.Authn), Authz: c.claimSet("audit.claims.authz", f.Authz),
	})
}

func (c *checker) claimSet(at yamlfile.Path, names []string) (set perimeter.ClaimSet) {
	for i, name := range names {
		switch prefix, rest, _ := strings.Cut(name, "."); {
		case name == "*":
			set.All = true
		case name == "":
			c.Problemf(at.Index(i), `the name is empty; write a claim's name, like groups, or "*" for all`)
		case prefix == "authn", prefix == "authz":
			c.Problemf(at.Index(i), "%q is how a rule reads a claim; write its name alone, %s", name, rest)
		default:
			set.Names = append(set.Names, name)
		}
	}
	return set
}
