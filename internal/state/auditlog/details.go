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
	// Actors are people in the console, and operators or the people behind sudo as
	// account@host. A name alone stands for that name at any domain or host.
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
	isActor := func(name string) bool { return wasDoneBy(r, name) }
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

func wasDoneBy(r *audit.Record, name string) bool {
	authors := []string{string(r.Actor), r.Operator}
	if r.SudoUser != "" {
		_, host := splitAuthor(r.Operator)
		authors = append(authors, r.SudoUser+"@"+host)
	}
	return slices.ContainsFunc(authors, func(author string) bool {
		account, _ := splitAuthor(author)
		return strings.EqualFold(name, author) || strings.EqualFold(name, account)
	})
}

// splitAuthor cuts at the last @, since a directory's accounts may have one of their own.
func splitAuthor(author string) (account, host string) {
	at := strings.LastIndex(author, "@")
	if at < 0 {
		return author, ""
	}
	return author[:at], author[at+1:]
}

func emptyOrAny[T any](list []T, matches func(T) bool) bool {
	return len(list) == 0 || slices.ContainsFunc(list, matches)
}
