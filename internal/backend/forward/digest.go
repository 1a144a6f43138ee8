package forward

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// topics says which records people are told of, and in what words. A test lists the
// operations that are left out on purpose.
var topics = map[protocol.Operation]string{
	protocol.LimitMet:          "A limit was exceeded",
	protocol.BlockAdd:          "A block was added",
	protocol.BlockRemove:       "A block was removed",
	protocol.BlockReset:        "The list of blocks was reset",
	protocol.TakeoutRequest:    "A takeout waits for approval",
	protocol.TakeoutApprove:    "A takeout was approved",
	protocol.KeysRotate:        "The key was rotated",
	protocol.KeysRotateSigning: "The signing key was rotated",
	protocol.KeysRotateAudit:   "The audit key was rotated",
	protocol.KeysStage:         "The next key version was made, for a scheduled rotation",
	protocol.KeysDisable:       "A key version was disabled",
	protocol.KeysEnable:        "A key version was enabled",
	protocol.KeysDestroy:       "A key version was destroyed",
	protocol.KeysReseal:        "The keyring was encrypted under another root key",
	protocol.KeysRelocate:      "A key version in an HSM or KMS got a new URI",
	protocol.KeysBackup:        "The keyring was backed up",
	protocol.KeysRestore:       "Keys were restored from a backup",
	protocol.GmailCAInit:       "A CA for Gmail was made",
	protocol.GmailCARenew:      "The CA for Gmail was renewed",
	protocol.GmailCARestore:    "The Gmail CA's list of certificates was restored",
	protocol.GmailRevoke:       "A user's certificate was revoked",
	protocol.GmailDisable:      "A user's key pair was disabled in Gmail",
	protocol.StateHealed:       "Stored data was rolled back, lost or damaged, and was repaired",
	protocol.StateForked:       "Another deployment, such as a clone, has written to the mirror in backup.dir",
	protocol.ForkDismiss:       "Another deployment's decisions were dismissed",
	protocol.ConfigChanged:     "The access settings were changed",
	protocol.UpgradeFinish:     "The upgrade was finished",
	protocol.DatabaseImport:    "Data was imported from a data folder",
	protocol.TakeoutEnd:        "A takeout was ended",
	protocol.ChangeBegun:       "A change was begun and its end is not recorded, so check whether it was stored",
	protocol.ServiceTrouble:    "The service needs attention",

	protocol.PrivilegedWrap:              "Privileged use began (privilegedwrap)",
	protocol.PrivilegedUnwrap:            "Privileged use began (privilegedunwrap)",
	protocol.PrivilegedPrivateKeyDecrypt: "Privileged use began (privilegedprivatekeydecrypt)",
	protocol.WrapPrivateKey:              "Privileged use began (wrapprivatekey)",
}

// newsworthy leaves out what was refused, since anyone can cause that.
func newsworthy() auditlog.Query {
	return auditlog.Query{Operations: slices.Sorted(maps.Keys(topics)), Outcomes: []audit.Outcome{audit.Allowed, audit.Failed, audit.Pending}}
}

const (
	// linesPerTopic keeps a flood of one kind from hiding the others.
	linesPerTopic         = 5
	wideningLinesPerTopic = 20
	// pause is how long something that goes on must rest before it is news again.
	pause = time.Hour
	// changesPerLine is how many of a record's changes a message names. Those that widen access come first.
	changesPerLine = 10
	// endsWithin is how long a change may take from its first record to its last.
	endsWithin = 2 * time.Minute
)

// digest gathers records into one message, in bounded memory.
type digest struct {
	lines []line
	// all counts the records of each topic, and shown its lines.
	all, shown map[string]int
	// ongoing holds when each thing that goes on was last seen. It outlives a message.
	ongoing map[string]time.Time
	// begun holds, by id, the changes whose last record has not come. It outlives a message too.
	begun map[string]audit.Record
}

type line struct {
	at   time.Time
	text string
}

// add reports whether r is news.
func (d *digest) add(r *audit.Record) bool {
	if r.Outcome == audit.Pending {
		if d.begun == nil {
			d.begun = map[string]audit.Record{}
		}
		d.begun[r.RequestID] = *r
		return false
	}
	delete(d.begun, r.Ends)

	topic := topics[r.Operation]
	if r.Outcome != audit.Allowed {
		if r.Operation.IsMethod() {
			return false
		}
		topic = defang(string(r.Operation)) + " failed"
	}
	if d.goesOn(topic, r) {
		return false
	}
	d.addLine(topic, r)
	return true
}

// addUnfinished tells of the changes whose process died before their last record. It
// reports whether there were any.
func (d *digest) addUnfinished(now time.Time) (news bool) {
	for id, r := range d.begun {
		if now.Sub(r.Time).Abs() > endsWithin {
			d.addLine(topics[protocol.ChangeBegun], &r)
			delete(d.begun, id)
			news = true
		}
	}
	return news
}

func (d *digest) addLine(topic string, r *audit.Record) {
	if d.all == nil {
		d.all = map[string]int{}
		d.shown = map[string]int{}
	}
	d.all[topic]++
	// A crowd of harmless changes must not hide one that widens access.
	widens := len(r.Changes) > 0 && r.Changes[0].Widens
	if d.shown[topic] < linesPerTopic || widens && d.shown[topic] < wideningLinesPerTopic {
		d.shown[topic]++
		d.lines = append(d.lines, line{r.Time, topic + ": " + particulars(r) + describeChanges(r)})
	}
}

// goesOn is true for all but the start of an export, or of a scheduled rotation that
// is tried again each minute.
func (d *digest) goesOn(topic string, r *audit.Record) bool {
	if !r.Operation.IsMethod() && r.Outcome == audit.Allowed && r.Detail != "scheduled" {
		return false
	}
	if d.ongoing == nil {
		d.ongoing = map[string]time.Time{}
	}
	// Only admins, peers and a few acts come here, so the map stays small.
	key := topic + " " + string(r.User) + r.Peer
	last := d.ongoing[key]
	if r.Time.After(last) {
		d.ongoing[key] = r.Time
	}
	return r.Time.Sub(last) < pause
}

func particulars(r *audit.Record) string {
	var parts []string
	add := func(label, value string) {
		if value != "" {
			parts = append(parts, label+defang(value))
		}
	}
	add("", cmp.Or(string(r.User), r.Peer))
	add("limit ", r.Limit)
	// An export's first file says nothing of it, and would be out of place in a chat.
	if !r.Operation.IsMethod() {
		add("", r.ResourceName)
		if r.KeyVersion != 0 {
			add("version ", fmt.Sprint(r.KeyVersion))
		}
		add("", string(r.Begins))
		if !repeatsChanges(r) {
			add("", r.Detail)
		}
		if r.Operation != protocol.LimitMet {
			add("by ", cmp.Or(string(r.Actor), r.Operator))
			add("through sudo by ", r.SudoUser)
		}
	}
	add("reason: ", r.Reason)
	add("record ", r.RequestID)
	return strings.Join(parts, "; ")
}

func repeatsChanges(r *audit.Record) bool {
	return len(r.Changes) > 0 && strings.HasPrefix(r.Detail, r.Changes[0].Text)
}

// describeChanges returns a further line for each thing that has changed.
func describeChanges(r *audit.Record) string {
	const longest = 600
	var text strings.Builder
	for _, change := range r.Changes[:min(len(r.Changes), changesPerLine)] {
		fmt.Fprintf(&text, "\n  - %s", defangUpTo(longest, change.Text))
	}
	if more := len(r.Changes) - changesPerLine; more > 0 {
		fmt.Fprintf(&text, "\n  - %d more changes, which the record has", more)
	}
	return text.String()
}

// text is the message, or empty if there is nothing to tell.
func (d *digest) text(service string) string {
	// Google Chat takes 32,000 bytes.
	const most = 16 << 10
	if len(d.lines) == 0 {
		return ""
	}
	var text strings.Builder
	fmt.Fprintf(&text, "Key service %s", defang(service))
	slices.SortStableFunc(d.lines, func(a, b line) int { return a.at.Compare(b.at) })
	for _, l := range d.lines {
		if text.Len() > most {
			text.WriteString("\nThe audit log has more.")
			break
		}
		fmt.Fprintf(&text, "\n%s UTC  %s", l.at.UTC().Format(time.DateTime), l.text)
	}
	for _, topic := range slices.Sorted(maps.Keys(d.all)) {
		if more := d.all[topic] - d.shown[topic]; more > 0 {
			fmt.Fprintf(&text, "\n%s: %d more, which the audit log has", topic, more)
		}
	}
	return text.String()
}

// defang leaves nothing that a chat takes for a mention, a link or another
// line. It lists what may stay, since each product has its own syntax, and most
// make a link of any host name.
func defang(text string) string { return defangUpTo(200, text) }

func defangUpTo(most int, text string) string {
	var out strings.Builder
	runes := []rune(text)
	for i, r := range runes {
		joins := i+1 < len(runes) && runes[i+1] != ' '
		switch {
		case out.Len() >= most:
			return out.String() + "…"
		case r == '@':
			out.WriteString("[at]")
		case (r == '.' || r == ':') && joins:
			out.WriteString("[" + string(r) + "]")
		case unicode.IsLetter(r), unicode.IsDigit(r), unicode.Is(unicode.Mc, r), unicode.Is(unicode.Mn, r), strings.ContainsRune(".:,;'-+=/_%?", r):
			out.WriteRune(r)
		default:
			out.WriteByte(' ')
		}
	}
	return out.String()
}
