package auditlog

import (
	"net/netip"
	"slices"
	"strings"

	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
)

// Details are the lists of a [Query] for which no store has an index.
type Details struct {
	// Actors are people in the console, and operators as account@host.
	Actors      []string
	KeyVersions []envelope.VersionID
	Apps        []string
	// Rules select the records that one has refused, or in log mode would have.
	Rules    []string
	Labels   []string
	Networks []netip.Prefix
	Peers    []string
}

func (d *Details) match(r *audit.Record) bool {
	isActor := func(name string) bool {
		return strings.EqualFold(name, string(r.Actor)) || strings.EqualFold(name, r.Operator) || strings.EqualFold(name, r.SudoUser)
	}
	isKeyVersion := func(id envelope.VersionID) bool { return id == r.KeyVersion }
	isApp := func(app string) bool { return strings.EqualFold(app, r.App) }
	objected := func(rule string) bool { return rule == r.Rule || slices.Contains(r.WouldRefuse, rule) }
	isLabel := func(label string) bool { return slices.Contains(r.Labels, label) }
	holdsClient := func(network netip.Prefix) bool { return network.Contains(r.ClientIP.Unmap().WithZone("")) }
	isPeer := func(peer string) bool { return peer == r.Peer }
	return emptyOrAny(d.Actors, isActor) &&
		emptyOrAny(d.KeyVersions, isKeyVersion) &&
		emptyOrAny(d.Apps, isApp) &&
		emptyOrAny(d.Rules, objected) &&
		emptyOrAny(d.Labels, isLabel) &&
		emptyOrAny(d.Networks, holdsClient) &&
		emptyOrAny(d.Peers, isPeer)
}

func emptyOrAny[T any](list []T, matches func(T) bool) bool {
	return len(list) == 0 || slices.ContainsFunc(list, matches)
}
