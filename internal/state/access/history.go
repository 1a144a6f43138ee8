package access

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"maps"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// A start or a reload waits for each reading of the log.
const (
	// logPatience bounds a reading for which nothing can stand in.
	logPatience = 5 * time.Second
	// checkPatience bounds one that only checks what is already known.
	checkPatience = 2 * time.Second
)

// history is what the store and the log together say was last in effect.
type history struct {
	settings Settings
	basis    Basis
	// olderRecord is the id of the last start or reload, if an older release wrote it.
	olderRecord string
	// loggedSerial is a serial that the stored settings have had, or zero.
	loggedSerial uint64
}

// recall checks the stored settings against the log, since they may have been lost, and an
// older release changes settings without storing them.
func (k *Keeper) recall(ctx context.Context, stored *contents, next Settings) history {
	if stored.Serial == 0 {
		return k.recallFromLog(ctx, next)
	}
	last, err := k.lastStart(ctx, checkPatience, tookEffect)
	if err != nil {
		k.gate.Logger.Warn("the stored access settings are used without a check against the audit log", "error", err)
		return history{settings: stored.Settings}
	}
	switch {
	case serialOf(last) > stored.Serial:
		return lostHistory(last, serialOf(last), next)
	case last.Access == nil, !isOlder(last), last.RequestID == stored.OlderRecord:
		return history{settings: stored.Settings}
	}
	settings := stored.Settings.withRecorded(last, next)
	if settings.Values[ConsoleKey] == nil && stored.Settings.Values[ConsoleKey] != nil {
		// The record may be from a replica without the console.
		settings.Values[ConsoleKey] = stored.Settings.Values[ConsoleKey]
	}
	return history{settings: settings, olderRecord: last.RequestID}
}

// recallFromLog is for a deployment that has no settings stored. After an upgrade, it assumes
// that those which no record holds are as in next.
func (k *Keeper) recallFromLog(ctx context.Context, next Settings) history {
	last, err := k.lastStart(ctx, logPatience, tookEffect)
	if err != nil {
		return history{basis: Unknown}
	}
	serial := serialOf(last)
	if isOlder(last) {
		// This release may have run before that one. After an upgrade there is no such
		// record, so to run out of time here is no sign of a loss.
		earlier, _ := k.lastStart(ctx, checkPatience, func(r audit.Record) bool { return serialOf(r) > 0 })
		serial = serialOf(earlier)
	}
	switch {
	case serial > 0:
		return lostHistory(last, serial, next)
	case last.Access == nil:
		return history{settings: next, basis: Nothing}
	}
	return history{settings: next.withRecorded(last, next), olderRecord: last.RequestID}
}

func lostHistory(last audit.Record, serial uint64, next Settings) history {
	h := history{settings: next.withRecorded(last, next), loggedSerial: serial}
	h.settings.Lost = true
	if isOlder(last) {
		h.olderRecord = last.RequestID
	}
	return h
}

// isOlder reports whether a release that stores no settings wrote r.
func isOlder(r audit.Record) bool { return r.Operation != "" && r.AccessSerial == nil }

// tookEffect is false for a start that could not pass its settings through the gate.
func tookEffect(r audit.Record) bool { return isOlder(r) || serialOf(r) > 0 }

func serialOf(r audit.Record) uint64 {
	if r.AccessSerial == nil {
		return 0
	}
	return *r.AccessSerial
}

// lastStart returns the newest wanted record of a start or a reload, or else an empty one.
func (k *Keeper) lastStart(ctx context.Context, patience time.Duration, wanted func(audit.Record) bool) (audit.Record, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	query := auditlog.Query{
		Operations: []protocol.Operation{protocol.ServiceStart, protocol.ServiceReload},
		Outcomes:   []audit.Outcome{audit.Allowed},
	}
	var before auditlog.Position
	// The first is nearly always the one, and the next may lie far behind it.
	for limit := 1; ; limit *= 2 {
		found, err := k.log.Recent(ctx, query, before, limit)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return audit.Record{}, err
		}
		for _, e := range found {
			if wanted(e.Record) {
				return e.Record, nil
			}
			before = e.Position()
		}
		if len(found) < limit {
			return audit.Record{}, nil
		}
	}
}

// withRecorded returns s with the settings that r holds. A long one is there only as its
// digest, so its text comes from s or next if either has it.
func (s Settings) withRecorded(r audit.Record, next Settings) Settings {
	// The first release recorded no settings.
	if r.Access == nil {
		return s
	}
	s.Values = maps.Clone(s.Values)
	for _, key := range RecordedKeys() {
		recorded := r.Access[key]
		switch {
		case recorded == nil:
			delete(s.Values, key)
		case isRecordedAs(s.Values[key], recorded):
		case isRecordedAs(next.Values[key], recorded):
			s.Values[key] = next.Values[key]
		default:
			s.Values[key] = recorded
		}
	}
	return s
}

func isRecordedAs(value, recorded jsontext.Value) bool {
	return bytes.Equal(recorded, audit.EscapeInvisible(Abridged(value)))
}

// remarksOnLabels says what becomes of the documents whose label is taken out. The new file
// is sound by itself, so nothing else would.
func (k *Keeper) remarksOnLabels(ctx context.Context, before, after Settings) map[string]string {
	labels := place{key: "labels", name: "labels"}
	was, _ := asList(labels, parse(before.Values[labels.key]))
	is, _ := asList(labels, parse(after.Values[labels.key]))
	staying := byName(is, false)

	ctx, cancel := context.WithTimeout(ctx, logPatience)
	defer cancel()
	remarks := map[string]string{}
	for name := range byName(was, false) {
		if _, stays := staying[name]; stays {
			continue
		}
		remarks[labels.entry(name).name] = fmt.Sprintf(
			`Documents with this label no longer open, and the audit log shows %s. To keep them open, put the label back with when: "false"`,
			k.countLabelled(ctx, name))
	}
	return remarks
}

var errEnough = errors.New("enough are counted")

// countLabelled returns in words how many documents the log has seen with a label.
func (k *Keeper) countLabelled(ctx context.Context, label string) string {
	const most = 1_000_000
	seed := maphash.MakeSeed()
	documents := map[uint64]bool{}
	query := auditlog.Query{Outcomes: []audit.Outcome{audit.Allowed}, Details: auditlog.Details{Labels: []string{label}}}
	err := k.log.Search(ctx, query, func(e *auditlog.Entry, _ []byte) error {
		documents[maphash.String(seed, e.ResourceName)] = true
		if len(documents) == most {
			return errEnough
		}
		return nil
	})
	count := fmt.Sprintf("%d documents", len(documents))
	if len(documents) == 1 {
		count = "1 document"
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return count + " or more, as not all of it could be read in time"
	}
	return count
}
