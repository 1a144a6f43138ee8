package console

import (
	"context"
	"slices"
	"time"

	"kacls/internal/admin/search"
	"kacls/internal/app/activity"
	"kacls/internal/base/address"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/blocklist"
)

// maxUserRecords bounds the time and memory of a user's page.
const maxUserRecords = 5000

type userView struct {
	User  address.Email
	Chart chart
	// Documents counts the different ones that were opened or saved.
	Documents uint64
	Addresses search.Summary
	// CountedFrom is set if the period has more records than were counted.
	CountedFrom time.Time
	Block       *blocklist.Block
	Opened      records
}

func (c *Console) userPage(v *visit) error {
	filter := search.Filter{"user": {v.r.URL.Query().Get("user")}}
	q, err := filter.Query(time.Now())
	if v.rejected = err; err != nil || len(q.Users) == 0 {
		return show(v, "user", "User", userView{})
	}
	page := userView{User: q.Users[0]}
	if err := page.count(v, q); err != nil {
		return err
	}
	all, err := c.Blocks.All(v.r.Context())
	if err != nil {
		return err
	}
	if at := slices.IndexFunc(all, func(b blocklist.Block) bool { return b.User == page.User }); at >= 0 {
		page.Block = &all[at]
	}
	q.Operations = []protocol.Operation{protocol.Unwrap, protocol.PrivateKeyDecrypt, protocol.PrivilegedUnwrap, protocol.PrivilegedPrivateKeyDecrypt}
	q.Outcomes = []audit.Outcome{audit.Allowed}
	if page.Opened, err = v.recent(q, auditlog.Position{}, 10); err != nil {
		return err
	}
	return show(v, "user", "User", page)
}

// count takes the chart and the totals from the same records, so that they agree.
func (p *userView) count(v *visit, q auditlog.Query) error {
	ctx, now, period := v.r.Context(), time.Now(), v.period()
	q.Since = period.start(now)
	log := v.log()
	entries, err := log.Recent(ctx, q, auditlog.Position{}, maxUserRecords+1)
	if err != nil {
		return err
	}
	if len(entries) > maxUserRecords {
		entries = entries[:maxUserRecords]
		p.CountedFrom = entries[len(entries)-1].Time
	}
	// A block names the user too, but comes from the admin's address.
	entries = slices.DeleteFunc(entries, func(e auditlog.Entry) bool { return auditlog.RequestsOf(&e.Record) == 0 })
	var traffic activity.Traffic
	for _, e := range entries {
		if !e.Unsigned {
			traffic.Note(&e.Record)
		}
	}
	p.Chart = newChart(traffic, now, period)
	p.Chart.Base, p.Chart.User = v.url.Path(), p.User

	log.Log = alreadyFound{log.Log, entries}
	total, err := search.Summarise(ctx, log, q, search.ByUser, 1)
	if err != nil {
		return err
	}
	for _, row := range total.Rows {
		p.Documents = row.Documents
	}
	p.Addresses, err = search.Summarise(ctx, log, q, search.ByClientIP, 10)
	return err
}

// alreadyFound answers a search with records that came by way of the index, which
// a folder's own search does not use.
type alreadyFound struct {
	auditlog.Archive
	entries []auditlog.Entry
}

func (a alreadyFound) Search(_ context.Context, _ auditlog.Query, visit func(*auditlog.Entry, []byte) error) error {
	for _, e := range slices.Backward(a.entries) {
		if err := visit(&e, nil); err != nil {
			return err
		}
	}
	return nil
}
