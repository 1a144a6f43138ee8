package console

import (
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"kacls/internal/base/mistake"
	"kacls/internal/base/yamlfile"
	"kacls/internal/core/takeout"
	"kacls/internal/state"
	"kacls/internal/state/names"
)

func (c *Console) takeoutPage(v *visit) error {
	grants, err := c.Grants.All(v.r.Context())
	if err != nil {
		return err
	}
	page := struct {
		Required     bool
		Now          time.Time
		Open, Closed []*takeout.Grant
		// Suspended grants have an approver who no longer counts.
		Suspended map[takeout.ID]bool
	}{Required: c.Current().Admins.Approval, Now: time.Now(), Suspended: map[takeout.ID]bool{}}
	approvers := c.Current().Admins.Unblocked(c.Blocks)
	for _, g := range grants {
		if g.Open(page.Now) {
			page.Open = append(page.Open, &g)
			page.Suspended[g.ID] = g.Approver != "" && !slices.Contains(approvers, g.Approver) || slices.ContainsFunc(g.ApproverAliases, c.Blocks.HasUser)
		} else {
			page.Closed = append(page.Closed, &g)
		}
	}
	return show(v, "takeout", "Takeout", page)
}

func (c *Console) askTakeout(v *visit) error {
	request, err := requestOf(v.r.PostForm)
	if err == nil {
		_, err = c.Grants.Ask(v.r.Context(), v.actor(), request, state.Now())
	}
	return v.conclude(err, "/takeout", "asked", c.takeoutPage)
}

func requestOf(form url.Values) (takeout.Request, error) {
	duration, err := yamlfile.ParseDuration(strings.TrimSpace(form.Get("duration")))
	if err != nil {
		return takeout.Request{}, mistake.New("write the duration like 30m, 4h or 2d")
	}
	r := takeout.Request{Reason: strings.TrimSpace(form.Get("reason")), Seconds: int64(duration.Seconds())}
	if r.MaxKeys, err = strconv.ParseUint(strings.TrimSpace(form.Get("max_keys")), 10, 64); err != nil {
		return takeout.Request{}, mistake.New("write the number of keys in digits alone")
	}
	for line := range strings.Lines(form.Get("resources")) {
		if name, err := names.ParseResource(line); err != nil {
			return takeout.Request{}, err
		} else if name != "" {
			r.Resources = append(r.Resources, name)
		}
	}
	return r, nil
}

func (c *Console) approveTakeout(v *visit) error {
	err := c.Grants.Approve(v.r.Context(), v.actor(), takeout.ID(v.r.PostForm.Get("id")), state.Now())
	return v.conclude(err, "/takeout", "approved", c.takeoutPage)
}

func (c *Console) endTakeout(v *visit) error {
	err := c.Grants.End(v.r.Context(), v.actor(), takeout.ID(v.r.PostForm.Get("id")), state.Now())
	return v.conclude(err, "/takeout", "ended", c.takeoutPage)
}
