package console

import (
	"slices"
	"time"

	"kacls/internal/app/activity"
	"kacls/internal/app/config"
	"kacls/internal/core/perimeter"
	"kacls/internal/core/tally"
	"kacls/internal/state/auditlog"
)

func (c *Console) keysPage(v *visit) (err error) {
	// After a failure the uses wait for the next try, and the page has the rest.
	_ = c.Activity.SaveUsage(v.r.Context())
	page := struct {
		Versions    []activity.KeyVersion
		RotateEvery time.Duration
		BackupDir   string
	}{RotateEvery: c.Current().RotateEvery, BackupDir: c.Current().Backup.Dir}
	if page.Versions, err = c.KeyList.Versions(v.r.Context()); err != nil {
		return err
	}
	slices.Reverse(page.Versions)
	return show(v, "keys", "Keys", page)
}

func (c *Console) rulesPage(v *visit) error {
	traffic, err := v.traffic()
	if err != nil {
		return err
	}
	cfg := c.Current()
	page := struct {
		Warnings []config.Warning
		Labels   perimeter.Labels
		Rules    perimeter.Policy
		Limits   tally.Limits
		Week     activity.Counts
		Recent   records
	}{Warnings: cfg.Warnings, Labels: cfg.Labels, Rules: cfg.Policy, Limits: cfg.Limits}
	for hour, counts := range traffic.Hours {
		if time.Since(hour) < activity.TrafficPeriod {
			page.Week.Add(counts)
		}
	}
	if page.Recent, err = v.recent(auditlog.Query{WouldRefuse: true}, auditlog.Position{}, 20); err != nil {
		return err
	}
	return show(v, "rules", "Rules", page)
}
