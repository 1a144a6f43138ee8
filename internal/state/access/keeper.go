package access

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/auditlog"
	"kacls/internal/state/replicas"
	"kacls/internal/state/store"
)

// Document is the name in the store of the settings that were last in effect.
const Document store.Name = "access"

type contents struct {
	// Serial counts the writes. It is zero if no settings are stored.
	Serial uint64 `json:"serial"`
	// Write tells apart two copies with the same serial.
	Write     string     `json:"write"`
	Settings  Settings   `json:"settings"`
	Farewells []Farewell `json:"farewells,omitempty"`
	// OlderRecord is the id of the last start or reload by an older release that Settings
	// take account of, so that no two replicas record its changes.
	OlderRecord string `json:"older_record,omitzero"`
}

// Merge implements [state.Entries]: the later write wins whole.
func (c contents) Merge(other contents) contents {
	if cmp.Or(cmp.Compare(other.Serial, c.Serial), cmp.Compare(other.Write, c.Write)) > 0 {
		c = other
	}
	c.Farewells = slices.Clone(c.Farewells)
	return c
}

func (c *contents) nextWrite() {
	c.Serial++
	c.Write = rand.Text()[:12]
}

func compareContents(before, after *contents) state.Difference {
	// A stand-in for lost settings is no change. The step from it to the next settings is.
	if before.Serial == 0 || after.Settings.Lost {
		return nil
	}
	return Compare(before.Settings, after.Settings)
}

// Keeper holds the access settings that were last put in effect, by any replica.
type Keeper struct {
	*state.Document[contents]
	gate *state.Gate
	log  auditlog.Archive
}

// NewKeeper reads nothing yet.
func NewKeeper(gate *state.Gate, log auditlog.Archive) *Keeper {
	document := state.NewSealed(gate, state.SealedRules[contents]{
		Rules: state.Rules[contents]{Name: Document, Compare: compareContents},
		// The audit log then stands in for it.
		IfLost: state.BeginAnew,
	})
	return &Keeper{Document: document, gate: gate, log: log}
}

// Basis says what a plan compares with.
type Basis int

// The bases.
const (
	// LastInEffect is the settings of the last start or reload.
	LastInEffect Basis = iota
	// Nothing means that no start has recorded its settings, so there is no difference.
	Nothing
	// Unknown means that the earlier settings could not be read, so every setting is listed.
	Unknown
)

// UnknownBasis explains a plan whose basis is [Unknown].
const UnknownBasis = "the earlier settings were not found in time in the audit log, so all are listed as new"

// Plan is what it would mean to put settings in effect.
type Plan struct {
	Difference state.Difference
	Basis      Basis

	before  history
	after   Settings
	remarks map[string]string
}

// Plan compares settings with those last in effect, for the replica with a name. It writes nothing.
func (k *Keeper) Plan(ctx context.Context, replica string, next Settings) (Plan, error) {
	if _, err := k.Load(ctx); err != nil {
		return Plan{}, err
	}
	before := k.recall(ctx, k.Value(), next)
	plan := Plan{Basis: before.basis, before: before}
	plan.after = k.complete(ctx, replica, before.settings, next)
	plan.remarks = k.remarksOnLabels(ctx, before.settings, plan.after)
	plan.Difference = Compare(before.settings, plan.after).WithRemarks(plan.remarks)
	return plan, nil
}

// Serial is for the record of a start or a reload, after [Keeper.PutInEffect]. By it, a later
// plan sees whether the stored settings have been lost.
func (k *Keeper) Serial() uint64 { return k.Value().Serial }

// complete takes from before what next cannot speak for.
func (k *Keeper) complete(ctx context.Context, replica string, before, next Settings) Settings {
	next.Values = maps.Clone(next.Values)
	if next.Values[ConsoleKey] == nil && before.Values[ConsoleKey] != nil && k.consoleElsewhere(ctx, replica) {
		next.Values[ConsoleKey] = before.Values[ConsoleKey]
	}
	next.Webhooks = slices.Clone(next.Webhooks)
	for i, w := range next.Webhooks {
		known := slices.IndexFunc(before.Webhooks, func(old Webhook) bool { return old.File == w.File })
		// A file that cannot be read just now is no change of the webhook.
		if len(w.URL) == 0 && known >= 0 {
			next.Webhooks[i] = before.Webhooks[known]
		}
	}
	return next
}

func (k *Keeper) consoleElsewhere(ctx context.Context, replica string) bool {
	hasConsole := func(r replicas.Replica) bool { return r.Access[ConsoleKey] != "" }
	names, _ := replicas.In(k.gate.Store).Names(ctx, hasConsole) // Without the list, the console counts as removed.
	return slices.ContainsFunc(names, func(name string) bool { return name != replica })
}

// PutInEffect passes a plan through the gate. detail says where the settings come from.
func (k *Keeper) PutInEffect(ctx context.Context, plan Plan, detail string) (state.Difference, error) {
	if err := k.storeHistory(ctx, plan.before); err != nil {
		return nil, err
	}
	if err := k.recordOlderChanges(ctx, plan.before); err != nil {
		return nil, err
	}
	if err := k.storeSpelling(ctx, plan.after); err != nil {
		return nil, err
	}
	difference, err := k.Change(ctx, state.Proposal[contents]{
		Act: state.Act{Record: audit.Record{Operation: protocol.ConfigChanged}, Remarks: plan.remarks},
		Edit: func(c *contents, record *audit.Record) error {
			// Anew, since another replica may have been first.
			difference := Compare(c.Settings, plan.after).WithRemarks(plan.remarks)
			if len(difference) == 0 {
				return state.ErrNoChange
			}
			record.Detail = detail
			if plan.Basis == Unknown {
				record.Detail = UnknownBasis + "; " + detail
			}
			if c.Settings.Lost {
				record.Detail = "the earlier settings were lost; " + detail
			}
			for _, removed := range removedWebhooks(c.Settings, plan.after) {
				c.addFarewell(removed, difference, k.gate.NameOf(state.Author{}))
			}
			c.Settings = plan.after
			c.nextWrite()
			return nil
		},
	})
	if errors.Is(err, state.ErrNoChange) {
		return nil, nil
	}
	return difference, err
}

// storeHistory stores what the log adds that is no change: the first settings, a stand-in for
// lost ones, or that an older release ran with the same.
func (k *Keeper) storeHistory(ctx context.Context, h history) error {
	err := k.Note(ctx, func(c *contents) error {
		switch {
		case c.Serial == 0, c.Serial < h.loggedSerial:
			c.Settings = h.settings
			// Past the lost copy, which must not win if it turns up.
			c.Serial = h.loggedSerial
		case !c.lacksRecordOf(h), len(Compare(c.Settings, h.settings)) > 0:
			return state.ErrNoChange
		}
		c.OlderRecord = h.olderRecord
		c.nextWrite()
		return nil
	})
	return unlessNoChange(err)
}

func (c *contents) lacksRecordOf(h history) bool {
	return h.olderRecord != "" && h.olderRecord != c.OlderRecord
}

// recordOlderChanges passes through the gate what an older release has put in effect without it.
func (k *Keeper) recordOlderChanges(ctx context.Context, h history) error {
	if h.olderRecord == "" {
		return nil
	}
	_, err := k.Change(ctx, state.Proposal[contents]{
		Act: state.Act{Record: audit.Record{
			Operation: protocol.ConfigChanged,
			Detail:    "an older release put these in effect, by the time of its record " + h.olderRecord,
		}},
		Edit: func(c *contents, _ *audit.Record) error {
			if !c.lacksRecordOf(h) {
				return state.ErrNoChange
			}
			c.Settings = h.settings
			c.OlderRecord = h.olderRecord
			c.nextWrite()
			return nil
		},
	})
	if errors.Is(err, state.ErrHalfRecorded) {
		// The first record has the difference. The caller would take this error for the plan's own.
		return nil
	}
	return unlessNoChange(err)
}

// storeSpelling stores the same settings with another spelling, or another secret for a webhook.
func (k *Keeper) storeSpelling(ctx context.Context, settings Settings) error {
	err := k.Note(ctx, func(c *contents) error {
		if len(Compare(c.Settings, settings)) > 0 || c.Settings.isWrittenAs(settings) {
			return state.ErrNoChange
		}
		c.Settings = settings
		c.nextWrite()
		return nil
	})
	return unlessNoChange(err)
}

func unlessNoChange(err error) error {
	if errors.Is(err, state.ErrNoChange) {
		return nil
	}
	return err
}

func (s Settings) isWrittenAs(other Settings) bool {
	sameValue := func(a, b jsontext.Value) bool { return bytes.Equal(a, b) }
	sameWebhook := func(a, b Webhook) bool { return a.is(b) && a.File == b.File && bytes.Equal(a.Secret, b.Secret) }
	return maps.EqualFunc(s.Values, other.Values, sameValue) && slices.EqualFunc(s.Webhooks, other.Webhooks, sameWebhook)
}
