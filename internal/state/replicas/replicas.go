// Package replicas lists the services that run on a store. The list is a help to the
// operators' commands and no evidence: for that there are the records of starts and reloads.
package replicas

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"time"

	"kacls/internal/state/store"
)

// Document is the list's name in the store.
const Document store.Name = "replicas"

const (
	// announceEvery is how often a replica says that it runs. Older releases do so once a minute.
	announceEvery = 10 * time.Second
	// SilentAfter is when a replica of this release has missed its turn twice.
	SilentAfter = 25 * time.Second
	// GoneAfter is when a replica that has not said goodbye counts as gone.
	GoneAfter = 3 * time.Minute
)

// Replica is what a running service last said of itself.
type Replica struct {
	Seen time.Time `json:"seen"`
	// Access holds the SHA-256 of each of the settings that replicas must agree on.
	Access map[string]string `json:"access"`

	// An older release writes none of what follows, and drops it from the others' entries.
	// They put it back within a second.

	// Format is the highest format of the keyring that it reads.
	Format int `json:"format,omitzero"`
	// AuditKey is the public key with which it signs the log.
	AuditKey []byte `json:"audit_key,omitempty"`
	// RootSince is that of the last keyring that it has opened, and so tells under which root key.
	RootSince int64 `json:"root_since,omitzero"`
}

// IsOlder reports whether it runs a release that cannot say what it follows.
func (r Replica) IsOlder() bool { return r.Format == 0 }

func (r Replica) saysTheSame(other Replica) bool {
	return maps.Equal(r.Access, other.Access) &&
		r.Format == other.Format &&
		bytes.Equal(r.AuditKey, other.AuditKey) &&
		r.RootSince == other.RootSince
}

type contents struct {
	// Running is by host and listener, so that a restart takes its predecessor's place.
	Running map[string]Replica `json:"running"`
}

func (c contents) forgetGone() {
	maps.DeleteFunc(c.Running, func(_ string, r Replica) bool { return time.Since(r.Seen).Abs() > GoneAfter })
}

// List is the replicas of one store.
type List struct{ stored store.Cache[contents] }

// In returns the list in a store.
func In(documents store.Documents) List {
	return List{store.Cache[contents]{Documents: documents, Name: Document}}
}

// Running returns the replicas by name.
func (l List) Running(ctx context.Context) (map[string]Replica, error) {
	all, err := l.stored.Get(ctx)
	all.forgetGone()
	return all.Running, err
}

// Names returns, in order, those of the running replicas that match.
func (l List) Names(ctx context.Context, match func(Replica) bool) ([]string, error) {
	running, err := l.Running(ctx)
	maps.DeleteFunc(running, func(_ string, r Replica) bool { return !match(r) })
	return slices.Sorted(maps.Keys(running)), err
}

// AnyRuns takes a list that cannot be read for an empty one.
func (l List) AnyRuns(ctx context.Context) bool {
	running, _ := l.Running(ctx)
	return len(running) > 0
}

// Announce says that a replica runs, unless the list has said the same a moment ago.
func (l List) Announce(ctx context.Context, name string, own Replica) error {
	running, err := l.Running(ctx)
	if err != nil {
		return err
	}
	listed := running[name]
	if listed.saysTheSame(own) && time.Since(listed.Seen).Abs() < announceEvery {
		return nil
	}
	own.Seen = time.Now().UTC().Truncate(time.Second)
	return l.stored.Update(ctx, func(all *contents) error {
		all.forgetGone()
		if all.Running == nil {
			all.Running = map[string]Replica{}
		}
		all.Running[name] = own
		return nil
	})
}

// Leave says that a replica has stopped.
func (l List) Leave(ctx context.Context, name string) error {
	return l.stored.Update(ctx, func(all *contents) error {
		all.forgetGone()
		delete(all.Running, name)
		return nil
	})
}
