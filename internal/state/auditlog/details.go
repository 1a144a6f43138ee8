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
	return wants(d.Actors, func(name string) bool {
		return strings.EqualFold(name, string(r.Actor)) || strings.EqualFold(name, r.Operator)
	}) &&
		wants(d.KeyVersions, func(id envelope.VersionID) bool { return id == r.KeyVersion }) &&
		wants(d.Apps, func(app string) bool { return strings.EqualFold(app, r.App) }) &&
		wants(d.Rules, func(rule string) bool { return rule == r.Rule || slices.Contains(r.WouldRefuse, rule) }) &&
		wants(d.Labels, func(label string) bool { return slices.Contains(r.Labels, label) }) &&
		wants(d.Networks, func(network netip.Prefix) bool { return network.Contains(r.ClientIP.Unmap().WithZone("")) }) &&
		wants(d.Peers, func(peer string) bool { return peer == r.Peer })
}

func wants[T any](list []T, matches func(T) bool) bool {
	return len(list) == 0 || slices.ContainsFunc(list, matches)
}
