package console

import (
	"time"

	"kacls/internal/app/activity"
	"kacls/internal/base/address"
	"kacls/internal/core/audit"
)

// period is how far back a page counts.
type period int

const (
	day period = iota
	week
)

func (v *visit) period() period {
	if v.r.URL.Query().Get("span") == week.String() {
		return week
	}
	return day
}

func (p period) String() string { return [...]string{day: "24h", week: "7d"}[p] }

func (p period) bars() (count int, width time.Duration, layout string) {
	if p == week {
		return 28, 6 * time.Hour, "Mon 15h"
	}
	return 24, time.Hour, "15:04"
}

// start returns that of the first bar.
func (p period) start(now time.Time) time.Time {
	count, width, _ := p.bars()
	return now.UTC().Truncate(width).Add(-time.Duration(count-1) * width)
}

// chart is stacked bars in a box 100 high and one wide for each.
type chart struct {
	// Base, Period and User are for the links. User is empty for everyone.
	Base   string
	Period period
	User   address.Email
	Bars   []bar
	// Ticks label the time axis at even steps.
	Ticks                    []string
	Peak                     uint64
	Allowed, Refused, Failed uint64
	total                    activity.Counts
}

// Week reports whether the period is the longer one.
func (c chart) Week() bool { return c.Period == week }

type bar struct {
	Start            time.Time
	Allowed, Refused uint64
	// The tops of the two parts. Refused includes errors, and stands on Allowed.
	AllowedTop, RefusedTop float64
}

// AllowedHeight returns the height of the lower part.
func (b bar) AllowedHeight() float64 { return 100 - b.AllowedTop }

// RefusedHeight returns the height of the upper part.
func (b bar) RefusedHeight() float64 { return b.AllowedTop - b.RefusedTop }

func newChart(traffic activity.Traffic, now time.Time, p period) chart {
	const barsPerTick = 4
	count, width, layout := p.bars()
	c, first := chart{Period: p, Bars: make([]bar, count)}, p.start(now)
	for hour, counts := range traffic.Hours {
		if i := int(hour.Sub(first) / width); !hour.Before(first) && i < count {
			c.total.Add(counts)
			c.Bars[i].Allowed += counts.Outcomes[audit.Allowed]
			c.Bars[i].Refused += counts.Outcomes[audit.Refused] + counts.Outcomes[audit.Failed]
			c.Peak = max(c.Peak, c.Bars[i].Allowed+c.Bars[i].Refused)
		}
	}
	c.Allowed, c.Refused, c.Failed = c.total.Outcomes[audit.Allowed], c.total.Outcomes[audit.Refused], c.total.Outcomes[audit.Failed]
	for i := range c.Bars {
		b := &c.Bars[i]
		b.Start = first.Add(time.Duration(i) * width)
		b.AllowedTop = 100 - c.height(b.Allowed)
		b.RefusedTop = b.AllowedTop - c.height(b.Refused)
		if i%barsPerTick == 0 {
			c.Ticks = append(c.Ticks, b.Start.Format(layout))
		}
	}
	return c
}

// height keeps a few refusals visible on top of a million requests.
func (c chart) height(n uint64) float64 {
	if n == 0 {
		return 0
	}
	return max(1, 98*float64(n)/float64(c.Peak))
}
