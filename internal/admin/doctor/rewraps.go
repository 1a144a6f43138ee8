package doctor

import (
	"context"
	"slices"

	"kacls/internal/admin/search"
	"kacls/internal/app/tenant"
	"kacls/internal/base/terminal"
	"kacls/internal/base/weburl"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// rewraps judges a peer that answers by its latest rewraps. The doctor has no
// wrapped key of the peer's with which to try for itself.
func rewraps(ctx context.Context, d *tenant.Tenant, peer weburl.Base) Finding {
	const latest = 20
	q := auditlog.Query{Operations: []protocol.Operation{protocol.Rewrap}, Details: auditlog.Details{Peers: []string{peer.String()}}}
	entries, err := (&search.Marking{Log: d.Store}).Recent(ctx, q, auditlog.Position{}, latest)
	if err != nil {
		return MigrationPeer.warning("Run `kacls migration status`.", "%s answers, but its rewraps cannot be read from the audit log: %v", peer, err)
	}
	entries = slices.DeleteFunc(entries, func(e auditlog.Entry) bool { return e.Unsigned })
	failed := slices.DeleteFunc(slices.Clone(entries), func(e auditlog.Entry) bool { return e.Outcome == audit.Allowed })
	switch {
	case len(entries) == 0:
		return MigrationPeer.ok("%s answers, and lists privilegedunwrap; the log has no rewrap from it", peer)
	case entries[0].Outcome == audit.Allowed:
		return MigrationPeer.ok("%s answers, and the latest rewrap from it succeeded", peer)
	}
	report, last := MigrationPeer.warning, failed[0]
	if len(failed) == len(entries) {
		report = MigrationPeer.fault
	}
	return report(last.Refusal.Advice()+" `kacls migration status` lists the documents that failed. This finding stays until a rewrap succeeds.",
		"%s answers, but %d of the latest %s from it failed, the last at %s with %s: %s",
		peer, len(failed), terminal.Count(len(entries), "rewrap"), terminal.Time(last.Time), last.Refusal, last.Detail)
}
