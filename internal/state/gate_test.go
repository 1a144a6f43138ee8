package state_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"kacls/internal/backend/folder"
	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/store"
	"kacls/internal/testkit"
	"kacls/internal/testkit/statetest"
)

// switches is a document in which each name is turned on, and may be turned off for good.
type switches struct {
	On  []string `json:"on"`
	Off []string `json:"off"`
}

func (s switches) Merge(other switches) switches {
	return switches{On: store.Set(s.On, other.On), Off: store.Set(s.Off, other.Off)}
}

// compareSwitches has a switch stand for a block, and the one named "key" for a key that is lost.
func compareSwitches(before, after *switches) (d state.Difference) {
	for _, name := range after.On {
		if !slices.Contains(before.On, name) {
			d.Add(state.BlockAdded, name, "%s on", name)
		}
	}
	for _, name := range after.Off {
		switch {
		case slices.Contains(before.Off, name):
		case name == "key":
			d.Add(state.KeyLost, name, "key lost")
		default:
			d.AddWidening(state.BlockLifted, name, "%s off", name)
		}
	}
	return d
}

const switchesName store.Name = "switches"

type process struct {
	*state.Document[switches]
	gate *state.Gate
}

func newHome(t *testing.T) *statetest.Home {
	home := statetest.NewHome(folder.Documents{Dir: t.TempDir()})
	home.Mirror = folder.Documents{Dir: t.TempDir()}
	return home
}

func startProcess(home *statetest.Home) process {
	gate := home.Gate()
	rules := state.SealedRules[switches]{Rules: state.Rules[switches]{Name: switchesName, Compare: compareSwitches}}
	return process{state.NewSealed(gate, rules), gate}
}

func proposal(op protocol.Operation, add switches) state.Proposal[switches] {
	return state.Proposal[switches]{
		Act: state.Act{Record: audit.Record{Operation: op}},
		Edit: func(s *switches, _ *audit.Record) error {
			*s = s.Merge(add)
			return nil
		},
	}
}

func (p process) turnOn(t *testing.T, name string) {
	t.Helper()
	_, err := p.Change(t.Context(), proposal(protocol.BlockAdd, switches{On: []string{name}}))
	testkit.Check(t, err)
}

func (p process) turnOff(t *testing.T, name string) {
	t.Helper()
	_, err := p.Change(t.Context(), proposal(protocol.BlockRemove, switches{Off: []string{name}}))
	testkit.Check(t, err)
}

// wantStored reads the store alone.
func wantStored(t *testing.T, home *statetest.Home, want string) {
	t.Helper()
	p := startProcess(home)
	testkit.Check(t, p.LoadStore(t.Context()))
	if got := fmt.Sprint(*p.Value()); got != want {
		t.Errorf("the store has %s, want %s", got, want)
	}
}

// wantRecords takes each as "operation outcome: changes".
func wantRecords(t *testing.T, records []audit.Record, want ...string) {
	t.Helper()
	var got []string
	for _, r := range records {
		got = append(got, fmt.Sprintf("%s %s: %v", r.Operation, r.Outcome, state.Difference(r.Changes)))
	}
	if !slices.Equal(got, want) {
		t.Errorf("the log has %q, want %q", got, want)
	}
}

func TestGateRecordsBeforeAndAfterItStores(t *testing.T) {
	t.Setenv("SUDO_USER", "kim")
	home := newHome(t)
	p := proposal(protocol.BlockAdd, switches{On: []string{"a"}})
	p.BeforeStore = func(*switches) error {
		wantRecords(t, home.Records(), "change.begun pending: a on")
		return nil
	}
	_, err := startProcess(home).Change(t.Context(), p)
	testkit.Check(t, err)

	records := home.Records()
	wantRecords(t, records, "change.begun pending: a on", "block.add allowed: a on")
	if t.Failed() {
		return
	}
	if records[0].Begins != protocol.BlockAdd || records[1].Ends != records[0].RequestID {
		t.Errorf("the two records are not linked: %+v", records)
	}
	if records[1].SudoUser != "kim" || records[1].Operator == "" {
		t.Errorf("the record does not name its author: %+v", records[1])
	}
}

type readOnly struct{ store.Documents }

var errReadOnly = errors.New("the disk is full")

func (r readOnly) Update(ctx context.Context, name store.Name, change func([]byte) ([]byte, error)) error {
	return r.Documents.Update(ctx, name, func(old []byte) ([]byte, error) {
		if _, err := change(old); err != nil {
			return nil, err
		}
		return nil, errReadOnly
	})
}

func TestChangeThatWasNotStoredIsNotAllowed(t *testing.T) {
	home := newHome(t)
	home.Store = readOnly{home.Store}
	p := startProcess(home)
	_, err := p.Change(t.Context(), proposal(protocol.BlockAdd, switches{On: []string{"a"}}))
	if !errors.Is(err, errReadOnly) || p.Value().On != nil {
		t.Errorf("got %v and %v", err, p.Value())
	}
	wantRecords(t, home.Records(), "change.begun pending: a on", "block.add error: a on")
}

func TestNoChangeWithoutARecord(t *testing.T) {
	home := newHome(t)
	add := proposal(protocol.BlockAdd, switches{On: []string{"a"}})
	home.RefuseRecords(func(audit.Record) error { return errReadOnly })
	if _, err := startProcess(home).Change(t.Context(), add); !errors.Is(err, state.ErrAuditUnwritable) {
		t.Errorf("got %v", err)
	}
	wantStored(t, home, "{[] []}")

	// If the log fails in between, its author is told that the change stands.
	home.RefuseRecords(func(r audit.Record) error {
		if r.Outcome == audit.Pending {
			return nil
		}
		return errReadOnly
	})
	if _, err := startProcess(home).Change(t.Context(), add); !errors.Is(err, state.ErrHalfRecorded) {
		t.Errorf("got %v", err)
	}
	wantStored(t, home, "{[a] []}")
	wantRecords(t, home.Records(), "change.begun pending: a on")
}

func TestGateRefusesWhatWasNotAskedFor(t *testing.T) {
	another := proposal(protocol.BlockRemove, switches{Off: []string{"a", "b"}})
	another.Subjects = []string{"a"}
	for name, p := range map[string]state.Proposal[switches]{
		"a side effect":              proposal(protocol.BlockAdd, switches{On: []string{"a"}, Off: []string{"b"}}),
		"another subject":            another,
		"a decision without records": proposal("", switches{On: []string{"a"}}),
		"a lost key, even in repair": proposal(protocol.StateHealed, switches{Off: []string{"key"}}),
	} {
		t.Run(name, func(t *testing.T) {
			home := newHome(t)
			_, err := startProcess(home).Change(t.Context(), p)
			if _, forbidden := errors.AsType[*state.Forbidden](err); !forbidden {
				t.Errorf("got %v", err)
			}
			wantStored(t, home, "{[] []}")
			if op := p.Record.Operation; op != "" {
				wantRecords(t, home.Records(), string(op)+" refused: ")
			}
		})
	}
}

func TestDryRunWritesNothing(t *testing.T) {
	home := newHome(t)
	p := startProcess(home)
	p.gate.DryRun = true
	_, err := p.Change(t.Context(), proposal(protocol.StateHealed, switches{On: []string{"a"}, Off: []string{"b"}}))
	if dry, ok := errors.AsType[*state.DryRun](err); !ok || dry.Difference.String() != "b off; a on" {
		t.Errorf("got %v, want the difference with what widens first", err)
	}
	wantRecords(t, home.Records())
	if files, err := os.ReadDir(home.Store.(folder.Documents).Dir); err != nil || len(files) > 0 {
		t.Errorf("the store has %v, %v", files, err)
	}
}

func TestLongDifferenceFitsInARecord(t *testing.T) {
	home := newHome(t)
	var many switches
	for i := range 5000 {
		many.On = append(many.On, fmt.Sprintf("%d%s", i, strings.Repeat("\x01", 20)))
	}
	_, err := startProcess(home).Change(t.Context(), proposal(protocol.BlockAdd, many))
	testkit.Check(t, err)
	record := home.Records()[1]
	last := record.Changes[len(record.Changes)-1]
	want := fmt.Sprintf("and %d more", 5000-len(record.Changes)+1)
	if size := record.Encode().Size(); size > 1<<19 || !strings.HasPrefix(last.Text, want) {
		t.Errorf("the record has %d bytes, and ends with %q", size, last.Text)
	}
}
