package console

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"kacls/internal/base/mistake"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/protocol"
	"kacls/internal/core/service"
	"kacls/internal/state/blocklist"
)

func (c *Console) blocksPage(v *visit) error {
	all, err := c.Blocks.All(v.r.Context())
	if err != nil {
		return err
	}
	slices.Reverse(all)
	return show(v, "blocks", "Blocks", all)
}

func (c *Console) addBlock(v *visit) error {
	err := v.changeBlock(protocol.BlockAdd, func(target blocks.Target, reason string) error {
		_, err := c.Blocks.Add(v.r.Context(), v.actor(), target, reason)
		return err
	})
	return v.conclude(err, "/blocks", "blocked", c.blocksPage)
}

func (c *Console) liftBlock(v *visit) error {
	err := v.changeBlock(protocol.BlockRemove, func(target blocks.Target, reason string) error {
		seen := blocklist.Seen(v.r.PostForm.Get("seen"))
		return c.Blocks.Lift(v.r.Context(), v.actor(), target, reason, seen)
	})
	// What was typed belongs to a row, not to the form that adds.
	clear(v.r.PostForm)
	return v.conclude(err, "/blocks", "lifted", c.blocksPage)
}

func (v *visit) changeBlock(op protocol.Operation, change func(target blocks.Target, reason string) error) error {
	form := v.r.PostForm
	target, err := blocklist.ParseTarget(form.Get("user"), form.Get("resource"))
	reason := strings.TrimSpace(form.Get("reason"))
	switch {
	case err != nil:
		return err
	case reason == "":
		return mistake.New("give a reason; it goes in the audit log")
	case slices.Contains(v.session.addresses(), target.User):
		return mistake.New("you would lock yourself out; have another admin do it, or use the command line")
	}
	if err := v.checkImpartial(op, target, reason); err != nil {
		return err
	}
	return change(target, reason)
}

// checkImpartial keeps an admin who has a grant open from locking out those who
// could end it, and from reviving it by lifting the block on its approver. It is
// for every user, since we cannot know which other addresses an admin has.
func (v *visit) checkImpartial(op protocol.Operation, target blocks.Target, reason string) error {
	if target.User == "" || v.role != admin || !v.Current().Admins.Approval {
		return nil
	}
	grants, err := v.Grants.All(v.r.Context())
	if err != nil {
		return err
	}
	for _, g := range grants {
		suspends := op == protocol.BlockAdd && target.User == g.Approver
		if g.Requester == v.session.Email && g.Open(time.Now()) && !suspends {
			refused := mistake.New("you have the takeout grant %s open, so you cannot change the blocks on users; end it first, or have someone else do this", g.ID)
			detail := fmt.Sprintf("of %v: %v", target, refused)
			return cmp.Or(v.record(audit.Record{Operation: op, Outcome: audit.Refused, Grant: string(g.ID), Reason: reason[:min(len(reason), service.MaxReason)], Detail: detail}), refused)
		}
	}
	return nil
}
