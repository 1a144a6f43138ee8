package config

import (
	"slices"

	"kacls/internal/app/rulecheck"
	"kacls/internal/base/yamlfile"
	"kacls/internal/core/envelope"
	"kacls/internal/core/perimeter"
	"kacls/internal/core/protocol"
	"kacls/internal/core/tally"
)

type labelEntry struct {
	Name string `yaml:"name"`
	When string `yaml:"when"`
}

func (c *checker) labels(entries []labelEntry) {
	names := unique{}
	for i, entry := range entries {
		at := yamlfile.Path("labels").Index(i)
		if !envelope.IsLabel(entry.Name) {
			c.Problemf(at.Key("name"), "%q is not a label's name; write up to %d letters, digits, dots, hyphens and underscores, like name: finance", entry.Name, envelope.MaxLabel)
		} else {
			names.check(c, at.Key("name"), entry.Name, "join the two conditions with ||")
		}
		if entry.When == "" {
			c.Problemf(at.Key("when"), `missing; write which authors' keys get the label, like when: claim_has(authn, "groups", "finance")`)
		} else if when := c.expression(at.Key("when"), entry.When); when.Names("labels") {
			c.Problemf(at.Key("when"), "a label cannot depend on labels, which are being decided; repeat the other label's condition")
		} else if when != nil {
			c.out.Labels = append(c.out.Labels, perimeter.Label{Name: entry.Name, When: when})
		}
	}
}

// deadConditions reports the conditions that load, and cannot do what they say.
// It needs the rest of the configuration, without mistakes.
func (c *checker) deadConditions() {
	var world rulecheck.World
	for _, a := range c.out.Tokens.Authorizers {
		world.Apps = append(world.Apps, a.App)
	}
	for _, p := range c.out.Tokens.Providers {
		world.Providers = append(world.Providers, p.Name)
	}
	for _, peer := range slices.Concat(c.out.ImportFrom, c.out.Tokens.Peers) {
		world.Peers = append(world.Peers, peer.String())
	}
	for _, label := range c.out.Labels {
		world.Labels = append(world.Labels, label.Name)
	}
	check := func(at yamlfile.Path, e *perimeter.Expression, operations []protocol.Operation, isWhen bool) {
		if e == nil {
			return
		}
		world.Operations = operations
		dead := world.DeadConstants(e)
		for _, why := range dead {
			c.Faultf(at, "%s", why)
		}
		if isWhen && dead == nil && !world.CanHold(e) {
			c.Faultf(at, "this is false for every call of %v, so it never applies; correct it, or the operations that it is for", operations)
		}
	}
	for i, rule := range c.out.Policy {
		at := yamlfile.Path("perimeters").Index(i)
		check(at.Key("when"), rule.When, rule.Operations, true)
		check(at.Key("require"), rule.Require, rule.Operations, false)
	}
	for i, label := range c.out.Labels {
		// That is how a label is retired.
		check(yamlfile.Path("labels").Index(i).Key("when"), label.When, perimeter.LabellingOperations(), label.When.String() != "false")
	}
	for i, limit := range c.out.Limits {
		check(yamlfile.Path("limits").Index(i).Key("when"), limit.When, tally.Operations(), true)
	}
	check("console.require", c.out.Console.Require, []protocol.Operation{protocol.ConsoleSignIn}, false)
}
