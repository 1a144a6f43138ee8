package keyring

import (
	"cmp"
	"slices"

	"kacls/internal/core/envelope"
	"kacls/internal/state/store"
)

// Merge returns all that r and other know: every key that neither has destroyed, and
// every decision. The order of the two does not matter. It is the only way in which
// two keyrings combine.
func (r *Ring) Merge(other *Ring) *Ring {
	newer := r
	if compareAge(other, r) > 0 {
		newer = other
	}
	merged := &Ring{
		ID:        newer.ID,
		Revision:  newer.Revision,
		RootSince: newer.RootSince,
		seal:      newer.seal,

		Format:      max(r.Format, other.Format, Format2),
		Tenant:      slices.MaxFunc([]Tenant{r.Tenant, other.Tenant}, compareTenants),
		Versions:    store.Union(r.Versions, other.Versions, versionID, Version.merge),
		SigningKeys: mergeSigningKeys(r.SigningKeys, other.SigningKeys),
		AuditKeys:   mergeAuditKeys(r.AuditKeys, other.AuditKeys),
		MailCAs:     store.Union(r.MailCAs, other.MailCAs, MailCA.order, store.First),
		Sealed:      store.Set(r.Sealed, other.Sealed),
	}
	// A version that only one side has must be copied too.
	for i, v := range merged.Versions {
		merged.Versions[i] = v.merge(v)
	}
	merged.deriveStates()
	return merged
}

// Clone returns a copy that shares no memory with r that either would change.
func (r *Ring) Clone() *Ring { return r.Merge(r) }

func versionID(v Version) envelope.VersionID { return v.ID }

func compareAge(a, b *Ring) int {
	return cmp.Or(cmp.Compare(a.RootSince, b.RootSince), cmp.Compare(a.Revision, b.Revision), cmp.Compare(a.ID, b.ID))
}

func compareTenants(a, b Tenant) int {
	return cmp.Or(cmp.Compare(a.Moves, b.Moves), cmp.Compare(a.URL, b.URL), slices.Compare(a.Domains, b.Domains))
}

func (v Version) merge(other Version) Version {
	merged := Version{
		ID:      v.ID,
		Created: store.Earlier(v.Created, other.Created),
		Changed: store.Later(v.Changed, other.Changed),
		History: store.Union(v.History, other.History, func(d decision) string { return d.ID }, decision.merge),
	}
	keys := store.Union(v.Keys(), other.Keys(), Material.entryName, Material.merge)
	merged.extendDecisions(keys)
	merged.spareEnabled(keys)
	keys = slices.DeleteFunc(keys, func(key Material) bool { return merged.isDecided(destroy, key) })
	keys = merged.dropFormerAddresses(keys)
	merged.setKeys(keys)

	for _, side := range []Version{v, other} {
		lacksOne := slices.ContainsFunc(keys, func(key Material) bool { return !side.hasEntry(key) })
		if !lacksOne {
			merged.BackedUp = store.Later(merged.BackedUp, side.BackedUp)
		}
	}
	return merged
}

// extendDecisions has a decision about a resident key name it at each of its addresses.
// Earlier releases wrote, and read, no other name than the address.
func (v *Version) extendDecisions(keys []Material) {
	for i := range v.History {
		d := &v.History[i]
		d.Keys = store.Set(d.Keys, nil)
		if d.Action == move {
			continue
		}
		for _, key := range keys {
			named := slices.ContainsFunc(keys, func(alias Material) bool { return alias.is(key) && d.stands(d.Action, alias) })
			if named && key.Resident != "" {
				d.Keys = store.Set(d.Keys, key.names())
			}
		}
	}
}

// spareEnabled keeps a key that one copy has enabled while another went on to destroy it.
// Its wait was broken off, and files may have come to depend on it again.
func (v *Version) spareEnabled(keys []Material) {
	for _, key := range keys {
		destroyedAt, destroyed := v.decided(destroy, key)
		if !destroyed {
			continue
		}
		wasEnabled := slices.ContainsFunc(v.History, func(d decision) bool { return d.Undone && d.isAbout(disable, key) })
		servedItsWait := slices.ContainsFunc(v.History, func(d decision) bool {
			return d.stands(disable, key) && !destroyedAt.Before(d.Time.Add(DestroyAfter))
		})
		if wasEnabled && !servedItsWait {
			v.undo(destroy, key)
		}
	}
}

// dropFormerAddresses leaves each resident key at least one. If two copies have each
// moved it away from where the other has it, the later move holds.
func (v *Version) dropFormerAddresses(keys []Material) (kept []Material) {
	for _, key := range keys {
		superseded := slices.ContainsFunc(keys, func(other Material) bool { return other.is(key) && v.supersedes(other, key) })
		if !superseded {
			kept = append(kept, key)
		}
	}
	v.undo(move, kept...)
	return kept
}

// supersedes takes two addresses of one key.
func (v Version) supersedes(address, former Material) bool {
	leftFormer, isLeft := v.decided(move, former)
	if !isLeft {
		return false
	}
	leftAddress, alsoLeft := v.decided(move, address)
	if !alsoLeft {
		return true
	}
	return cmp.Or(leftFormer.Compare(leftAddress), cmp.Compare(former.entryName(), address.entryName())) > 0
}
