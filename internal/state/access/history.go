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

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/auditlog"
)

// logPatience bounds each reading of the log, for which a start or a reload waits.
const logPatience = 5 * time.Second

// fromLog returns the settings of the last start or reload, for a deployment that has none
// stored, as after an upgrade. Of those that no record holds, it assumes that they are as in
// next.
func (k *Keeper) fromLog(ctx context.Context, next Settings) (last Settings, _ Basis) {
	ctx, cancel := context.WithTimeout(ctx, logPatience)
	defer cancel()
	query := auditlog.Query{
		Operations: []protocol.Operation{protocol.ServiceStart, protocol.ServiceReload},
		Outcomes:   []audit.Outcome{audit.Allowed},
	}
	found, err := k.log.Recent(ctx, query, auditlog.Position{}, 1)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Settings{}, Unknown
	}
	// The first release recorded no settings.
	if len(found) == 0 || found[0].Access == nil {
		return next, Nothing
	}
	last = Settings{Values: maps.Clone(next.Values), Webhooks: next.Webhooks}
	for _, key := range RecordedKeys() {
		recorded := found[0].Access[key]
		switch {
		case recorded == nil:
			delete(last.Values, key)
		case !bytes.Equal(recorded, audit.EscapeInvisible(Abridged(next.Values[key]))):
			last.Values[key] = recorded
		}
	}
	return last, LastInEffect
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
