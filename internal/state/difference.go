package state

import (
	"fmt"
	"slices"
	"strings"

	"kacls/internal/core/audit"
)

// The kinds of change. docs/reference/formats.md lists them for readers of the log.
const (
	KeyAdded     audit.ChangeKind = "key.added"
	KeyEnabled   audit.ChangeKind = "key.enabled"
	KeyDisabled  audit.ChangeKind = "key.disabled"
	KeyRelocated audit.ChangeKind = "key.relocated"
	KeyDestroyed audit.ChangeKind = "key.destroyed"
	// KeyDestroyedEarly is for a key that was not seen to serve its wait.
	KeyDestroyedEarly audit.ChangeKind = "key.destroyed_early"
	// KeyLost is for a key that is gone although nobody destroyed it.
	KeyLost audit.ChangeKind = "key.lost"

	PrimaryMoved      audit.ChangeKind = "primary.moved"
	PrimaryLeftDevice audit.ChangeKind = "primary.left_device"
	PrimaryLost       audit.ChangeKind = "primary.lost"

	SigningKeyChanged audit.ChangeKind = "signing_key.changed"
	AuditKeyAdded     audit.ChangeKind = "audit_key.added"
	AuditKeyRetired   audit.ChangeKind = "audit_key.retired"
	RootKeyChanged    audit.ChangeKind = "root_key.changed"
	FormatRaised      audit.ChangeKind = "format.raised"

	// BackupForNewRecipient changes no state, but hands every key to someone new.
	BackupForNewRecipient audit.ChangeKind = "backup.new_recipient"

	MailCAAdded        audit.ChangeKind = "gmail_ca.added"
	CertificateRevoked audit.ChangeKind = "certificate.revoked"

	BlockAdded  audit.ChangeKind = "block.added"
	BlockLifted audit.ChangeKind = "block.lifted"

	GrantRequested audit.ChangeKind = "grant.requested"
	GrantApproved  audit.ChangeKind = "grant.approved"
	GrantEnded     audit.ChangeKind = "grant.ended"

	SettingChanged audit.ChangeKind = "setting.changed"

	// CopyUnread is for a copy that was replaced although what it held is not known.
	CopyUnread audit.ChangeKind = "copy.unread"

	ForkHeld      audit.ChangeKind = "fork.held"
	ForkDismissed audit.ChangeKind = "fork.dismissed"
)

// Difference is all that differs between two states of a document. It is worked out
// from the states and not from what was asked for, so it leaves out no side effect.
type Difference []audit.Change

// Add appends a change that lets nobody get a key who could not.
func (d *Difference) Add(kind audit.ChangeKind, subject, format string, args ...any) {
	*d = append(*d, audit.Change{Kind: kind, Subject: subject, Text: fmt.Sprintf(format, args...)})
}

// AddWidening appends any other change.
func (d *Difference) AddWidening(kind audit.ChangeKind, subject, format string, args ...any) {
	*d = append(*d, audit.Change{Kind: kind, Subject: subject, Text: fmt.Sprintf(format, args...), Widens: true})
}

// Has reports whether d holds a change of one of kinds.
func (d Difference) Has(kinds ...audit.ChangeKind) bool {
	return slices.ContainsFunc(d, func(c audit.Change) bool { return slices.Contains(kinds, c.Kind) })
}

// WideningFirst returns d in the order in which people should read it.
func (d Difference) WideningFirst() Difference {
	var widening, others Difference
	for _, change := range d {
		if change.Widens {
			widening = append(widening, change)
		} else {
			others = append(others, change)
		}
	}
	return append(widening, others...)
}

// WithRemarks returns d with a remark after the text of each change whose subject has one.
func (d Difference) WithRemarks(remarks map[string]string) Difference {
	d = slices.Clone(d)
	for i, change := range d {
		if remark := remarks[change.Subject]; remark != "" {
			d[i].Text += ". " + remark
		}
	}
	return d
}

func (d Difference) String() string {
	texts := make([]string, len(d))
	for i, change := range d {
		texts[i] = change.Text
	}
	return strings.Join(texts, "; ")
}

// forRecord returns as much of d as fits in one line of the log, however it is escaped.
func (d Difference) forRecord() []audit.Change {
	const (
		room = 64 << 10
		// overhead is about what a change takes beside its subject and its text.
		overhead = 16
	)
	var kept Difference
	size := 0
	for i, change := range d {
		change.Subject = shortDetail(change.Subject)
		change.Text = shortDetail(change.Text)
		size += len(change.Subject) + len(change.Text) + overhead
		if size > room {
			kept.Add(change.Kind, "", "and %d more changes, for which a record has no room", len(d)-i)
			break
		}
		kept = append(kept, change)
	}
	return kept
}
