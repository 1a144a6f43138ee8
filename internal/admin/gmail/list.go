package gmail

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"kacls/internal/admin/gmail/api"
	"kacls/internal/app/mailca"
	"kacls/internal/base/address"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
)

// Listed is a certificate that the register or Gmail has, or both.
type Listed struct {
	User    address.Email `json:"user"`
	Serial  mailca.Serial `json:"serial"`
	Expires time.Time     `json:"expires,omitzero"`
	// State is valid, expired or revoked, as far as is known here.
	State string `json:"state"`
	// Gmail is enabled, disabled or absent, if Gmail was asked.
	Gmail    string `json:"gmail,omitzero"`
	KeyPair  string `json:"key_pair,omitzero"`
	Identity bool   `json:"identity,omitzero"`
}

// List returns the certificates of users, or of everyone. With credentials it
// asks Gmail too, and an error may come with the rows of the other users.
func (b Batch) List(ctx context.Context, users []string, access Access) ([]Listed, error) {
	a, err := b.Tenant.MailCA.Read(ctx)
	if err != nil {
		return nil, err
	}
	if len(a.Lost(time.Now())) > 0 {
		b.Report.warn("the CA", "%v", mailca.ErrLost)
	}
	rows := map[address.Email][]Listed{}
	for _, text := range users {
		user, err := parseUser(text)
		if err != nil {
			return nil, err
		}
		rows[user] = nil
	}
	for _, e := range a.Entries {
		if _, named := rows[e.User]; named || len(users) == 0 {
			rows[e.User] = append(rows[e.User], listed(e, a.IsRevoked(e)))
		}
	}
	if access.Credentials != "" {
		client, connectErr := b.connect(access)
		if connectErr != nil {
			return nil, connectErr
		}
		known := slices.DeleteFunc(slices.Sorted(maps.Keys(rows)), func(user address.Email) bool { return user == "" })
		err = b.eachMailbox(ctx, "asking Gmail about", known, func(user address.Email) (err error) {
			rows[user], err = withGmail(ctx, client.Mailbox(ctx, user), user, rows[user])
			return err
		})
	}
	all := slices.Concat(slices.Collect(maps.Values(rows))...)
	slices.SortStableFunc(all, func(x, y Listed) int { return cmp.Or(cmp.Compare(x.User, y.User), y.Expires.Compare(x.Expires)) })
	return all, cmp.Or(err, b.Report.result())
}

func listed(e mailca.Entry, revoked bool) Listed {
	row := Listed{User: e.User, Serial: e.Serial, Expires: e.Expires, State: "valid"}
	if revoked {
		row.State = "revoked"
	} else if time.Now().After(e.Expires) {
		row.State = "expired"
	}
	return row
}

// withGmail returns a row for each key pair, and for each certificate that has none.
func withGmail(ctx context.Context, mailbox *api.Mailbox, user address.Email, known []Listed) (rows []Listed, _ error) {
	pairs, err := mailbox.KeyPairs(ctx)
	if err != nil {
		return known, err
	}
	identity, err := mailbox.Identity(ctx)
	if err != nil {
		return known, err
	}
	for _, pair := range pairs {
		row := Listed{User: user}
		if leaf := pair.Leaf(); leaf != nil {
			row = listed(mailca.Entry{User: user, Serial: mailca.SerialOf(leaf.SerialNumber), Expires: leaf.NotAfter}, false)
		}
		if i := slices.IndexFunc(known, row.sameCertificate); i >= 0 {
			row = known[i]
		}
		row.Gmail, row.KeyPair, row.Identity = pair.State, pair.ID, identity != nil && identity.Uses(pair.ID)
		rows = append(rows, row)
	}
	for _, row := range known {
		if row.Gmail = "absent"; !slices.ContainsFunc(rows, row.sameCertificate) {
			rows = append(rows, row)
		}
	}
	return rows, nil
}

func (l Listed) sameCertificate(other Listed) bool {
	return l.Serial == other.Serial && l.Expires.Equal(other.Expires)
}

// Disable turns one of a user's key pairs off in Gmail.
func (b Batch) Disable(ctx context.Context, userText, id string, access Access) error {
	user, userErr := parseUser(userText)
	client, err := b.connect(access)
	if err := errors.Join(userErr, err); err != nil {
		return err
	}
	mailbox := client.Mailbox(ctx, user)
	switch pair, err := mailbox.KeyPair(ctx, func(p api.KeyPair) bool { return p.ID == id }); {
	case err != nil:
		return err
	case pair == nil:
		return fmt.Errorf("%s has no key pair %q; see `kacls gmail list %[1]s --credentials FILE`", user, id)
	case pair.Disabled():
		b.Report.say(string(user), "key pair %s is already disabled", id)
		return nil
	}
	if err := b.Tenant.Record(audit.Record{Operation: protocol.GmailDisable, User: user, Detail: "key pair " + id}); err != nil {
		return err
	}
	if err := mailbox.Disable(ctx, id); err != nil {
		return b.recordFailure(protocol.GmailDisable, user, err)
	}
	b.Report.say(string(user), "disabled key pair %s; mail that was encrypted to it no longer opens", id)
	return nil
}
