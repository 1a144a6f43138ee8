package console

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"kacls/internal/admin/doctor"
	"kacls/internal/admin/search"
	"kacls/internal/app/activity"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// listed is the length of each list on the overview.
const listed = 6

// records is a table of records, with what its links need.
type records struct {
	Base    string
	Entries []auditlog.Entry
}

func (c *Console) log() *search.Marking {
	keys := c.Keys.Ring().AuditPublicKeys().All()
	return &search.Marking{Log: c.Store, Genuine: func(line []byte) bool {
		_, err := audit.SignedHead(line, keys)
		return err == nil
	}}
}

func (v *visit) recent(q auditlog.Query, before auditlog.Position, limit int) (records, error) {
	entries, err := v.log().Recent(v.r.Context(), q, before, limit)
	return records{v.url.Path(), entries}, err
}

// traffic includes what this process has counted and not yet saved.
func (v *visit) traffic() (activity.Traffic, error) {
	// After a failure the counts wait for the next try, and the page has the rest.
	_ = v.Activity.SaveTraffic(v.r.Context())
	return v.Activity.Traffic(v.r.Context())
}

type refusalCount struct {
	Code  protocol.Code
	Count uint64
}

func (c *Console) overview(v *visit) (err error) {
	var page struct {
		Chart              chart
		Refusals           []refusalCount
		Limited            bool
		Limits, Privileged records
		Busiest            dated[busiest]
		Checkup            dated[findings]
	}
	const patience = 400 * time.Millisecond
	now, period := time.Now(), v.period()
	c.startCheckup()
	c.busiest[period].refresh(restAfterCount, func() busiest { return c.findBusiest(period.start(now)) })
	traffic, err := v.traffic()
	if err != nil {
		return err
	}
	page.Chart = newChart(traffic, now, period)
	page.Chart.Base = c.url.Path()
	counts := page.Chart.total.Refusals
	for _, code := range slices.Sorted(maps.Keys(counts)) {
		page.Refusals = append(page.Refusals, refusalCount{code, counts[code]})
	}
	slices.SortStableFunc(page.Refusals, func(a, b refusalCount) int { return cmp.Compare(b.Count, a.Count) })
	page.Refusals = page.Refusals[:min(len(page.Refusals), listed)]
	if page.Privileged, err = v.recent(auditlog.Query{Operations: protocol.Privileged()}, auditlog.Position{}, listed); err != nil {
		return err
	}
	page.Limited = len(c.Current().Limits) > 0
	if page.Limits, err = v.recent(auditlog.Query{Operations: []protocol.Operation{protocol.LimitMet}, Since: period.start(now)}, auditlog.Position{}, listed); err != nil {
		return err
	}
	page.Busiest, page.Checkup = c.busiest[period].result(now.Add(patience)), c.checkup.result(now.Add(patience))
	return show(v, "overview", "Overview", page)
}

// busiest are the users with the most requests.
type busiest struct {
	search.Summary
	Failed bool
}

// restAfterCount keeps reloads of the page from taking over a twentieth of a processor.
func restAfterCount(took time.Duration) time.Duration { return 20 * took }

func (c *Console) findBusiest(since time.Time) busiest {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()
	// One more, for the row of requests that name no user.
	s, err := search.Summarise(ctx, c.log(), auditlog.Query{Since: since}, search.ByUser, listed+1)
	if err != nil {
		c.logger.Warn("the console cannot count the busiest users", "error", err)
		return busiest{Failed: true}
	}
	s.Rows = slices.DeleteFunc(s.Rows, func(row search.Row) bool { return row.Value == "" })
	s.Rows = s.Rows[:min(len(s.Rows), listed)]
	return busiest{Summary: s}
}

// findings are the doctor's.
type findings struct{ Troubles, Passed []doctor.Finding }

func (c *Console) startCheckup() {
	c.checkup.refresh(func(time.Duration) time.Duration { return 30 * time.Second }, func() (found findings) {
		for _, f := range doctor.Examine(context.Background(), c.Tenant) {
			if f.Status == doctor.OK {
				found.Passed = append(found.Passed, f)
			} else {
				found.Troubles = append(found.Troubles, f)
			}
		}
		return found
	})
}
