package console

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"kacls/internal/admin/search"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

const (
	pageSize = 50
	// searchPatience is well within the time that the server has for a reply.
	searchPatience = 10 * time.Second
)

// filterOf also returns the filter as a query string, without anything else.
func filterOf(query url.Values) (search.Filter, url.Values) {
	kept := url.Values{}
	for _, field := range search.Fields(time.Time{}) {
		for _, value := range query[field.Name] {
			if value != "" {
				kept.Add(field.Name, value)
			}
		}
	}
	return search.Filter(maps.Clone(kept)), kept
}

type auditView struct {
	Filter     search.Filter
	Filtered   bool
	Operations []protocol.Operation
	Refusals   []protocol.Code
	Outcomes   []audit.Outcome
	Records    records
	// One is the record that was asked for by its id.
	One *auditlog.Entry
	// Reached is set if the search ran out of time, and has not looked further back.
	Reached time.Time
	// Export, Older and Newest are links. The last two may be empty.
	Export, Older, Newest string
}

func (c *Console) auditPage(v *visit) error {
	query := v.r.URL.Query()
	filter, kept := filterOf(query)
	page := auditView{Filter: filter, Filtered: len(kept) > 0, Operations: protocol.Operations(), Refusals: protocol.Codes(), Outcomes: search.Outcomes()}
	q, err := filter.Query(time.Now())
	if v.rejected = err; err != nil {
		return show(v, "audit", "Audit", page)
	}
	page.Export = c.url.Path() + "/audit.csv?" + kept.Encode()

	var before auditlog.Position
	at, id, _ := strings.Cut(query.Get("before"), "_")
	if before.Time.UnmarshalText([]byte(at)) == nil {
		before.RequestID, page.Newest = id, c.url.Path()+"/audit?"+kept.Encode()
	}
	page.Records.Base = c.url.Path()
	if page.Records.Entries, page.Reached, err = v.log().Page(v.r.Context(), q, before, pageSize+1, searchPatience); err != nil {
		return err
	}
	older := func(than auditlog.Position) string {
		kept.Set("before", than.Time.UTC().Format(time.RFC3339Nano)+"_"+than.RequestID)
		return c.url.Path() + "/audit?" + kept.Encode()
	}
	switch entries := page.Records.Entries; {
	case len(entries) > pageSize:
		page.Records.Entries, page.Older = entries[:pageSize], older(entries[pageSize-1].Position())
	case !page.Reached.IsZero():
		page.Older = older(auditlog.Position{Time: page.Reached})
	case len(entries) == 1 && len(q.RequestIDs) == 1:
		page.One = &entries[0]
	}
	return show(v, "audit", "Audit", page)
}

func (c *Console) auditExport(v *visit) error {
	filter, kept := filterOf(v.r.URL.Query())
	q, err := filter.Query(time.Now())
	if err != nil {
		return c.auditPage(v)
	}
	selection := kept.Encode()
	if err := v.record(audit.Record{Operation: protocol.ConsoleExport, Detail: selection[:min(len(selection), 2<<10)]}); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.w.Header().Set("Content-Disposition", `attachment; filename="kacls-audit.csv"`)
	out := patient{v.w}
	// With the mark, a spreadsheet reads the text as UTF-8.
	_, _ = out.Write([]byte("\ufeff"))
	printer, err := search.NewPrinter(out, search.CSV)
	if err == nil {
		err = v.log().Search(v.r.Context(), q, printer.Print)
	}
	if err != nil || printer.Close() != nil {
		c.logger.Warn("an export of the audit log broke off", "error", err)
		// Half an export must not look like a whole one.
		panic(http.ErrAbortHandler)
	}
	return nil
}

// patient lets a reply take as long as it needs, while the reader keeps up.
type patient struct{ w http.ResponseWriter }

func (p patient) Write(data []byte) (int, error) {
	control := http.NewResponseController(p.w)
	if err := control.SetWriteDeadline(time.Now().Add(time.Minute)); err != nil {
		return 0, err
	}
	n, err := p.w.Write(data)
	// The search may read for a long time before its next match.
	return n, cmp.Or(err, control.SetWriteDeadline(time.Time{}))
}
