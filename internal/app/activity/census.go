package activity

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"kacls/internal/base/terminal"
	"kacls/internal/core/audit"
	"kacls/internal/core/envelope"
	"kacls/internal/core/store"
	"kacls/internal/state/auditlog"
)

// Documents is how many different documents the log has shown a key version to protect.
type Documents struct {
	Count uint64 `json:"documents"`
	// Estimated is set from [sketchSize] on. The count is then within 5%, 49 times in 50.
	Estimated bool `json:"documents_estimated,omitzero"`
	// Unread is how many of the log's records are not counted yet.
	Unread uint64 `json:"records_unread,omitzero"`
	// PrunedBefore is set if retention removed records before they were counted.
	PrunedBefore time.Time `json:"pruned_before,omitzero"`
	// Failure is why the newest records could not be read.
	Failure string `json:"count_failure,omitzero"`
}

// Notes returns a sentence for each reason why the count may be too low.
func (d Documents) Notes() (notes []string) {
	if d.Unread > 0 {
		notes = append(notes, fmt.Sprintf("The count of documents is partial: %d of the audit log's records have not been counted yet. "+
			"A running service catches up on signed records, and `kacls audit summary --by key-version` reads them now.", d.Unread))
	}
	if !d.PrunedBefore.IsZero() {
		notes = append(notes, "The count of documents is partial: retention removed records from before "+terminal.Time(d.PrunedBefore)+" that had not been counted.")
	}
	if d.Failure != "" {
		notes = append(notes, "The count of documents is partial: "+terminal.Text(d.Failure))
	}
	return notes
}

// HowMany returns the count with its reservations.
func (d Documents) HowMany() string {
	text := fmt.Sprint(d.Count)
	if d.Estimated {
		text = "about " + text
	}
	if d.Notes() != nil {
		text += " or more"
	}
	return text
}

const (
	sketchSize = 2048
	// hashBits keeps a hash exact in any reader of JSON.
	hashBits = 53
)

// sketch holds the smallest hashes of a set, in rising order. How small the last
// of them is tells how large the set is.
type sketch []uint64

func (s sketch) with(hash uint64) sketch {
	at, found := slices.BinarySearch(s, hash)
	if found || at >= sketchSize {
		return s
	}
	return slices.Insert(s[:min(len(s), sketchSize-1)], at, hash)
}

func (s sketch) documents() Documents {
	if len(s) < sketchSize {
		return Documents{Count: uint64(len(s))}
	}
	return Documents{Count: uint64(float64(sketchSize-1) * (1 << hashBits) / float64(s[sketchSize-1]+1)), Estimated: true}
}

// census is what the log has shown so far. It outlives the records, and to count
// one twice changes nothing, so replicas need not take turns.
type census struct {
	Versions map[envelope.VersionID]sketch `json:"versions"`
	// Read is the last record counted in each chain.
	Read map[audit.ChainID]uint64 `json:"read"`
	// Complete is the last time at which no record was left to count.
	Complete     time.Time `json:"complete,omitzero"`
	PrunedBefore time.Time `json:"pruned_before,omitzero"`
}

// Census counts the documents that each key version protects, from the audit log.
type Census struct {
	follower auditlog.Follower
	stored   store.Typed[census]
}

// NewCensus returns a census that keeps its result in documents.
func NewCensus(follower auditlog.Follower, documents store.Documents) *Census {
	return &Census{follower: follower, stored: store.Typed[census]{Documents: documents, Name: "census", Rebuilt: true}}
}

func (c *census) add(version envelope.VersionID, hash uint64) {
	if c.Versions == nil {
		c.Versions = map[envelope.VersionID]sketch{}
	}
	c.Versions[version] = c.Versions[version].with(hash)
}

func (c *census) count(r *audit.Record) {
	if name := auditlog.DocumentOf(r); name != "" {
		hash := sha256.Sum256([]byte(name))
		c.add(r.KeyVersion, binary.BigEndian.Uint64(hash[:])>>(64-hashBits))
	}
	if p := r.Pruned; p != nil && p.Before.After(c.Complete) && p.Before.After(c.PrunedBefore) {
		c.PrunedBefore = p.Before
	}
}

// takeCensus brings the stored census up to date, in memory and for about budget
// records. It returns how many it has read, and how many are left.
func (t *Census) takeCensus(ctx context.Context, budget int) (c census, read int, unread uint64, err error) {
	// A page costs as much as this many records, however few it has.
	const pageSize, pageCost = 2000, 100
	if c, err = t.stored.Get(ctx); err != nil {
		return c, 0, 0, err
	}
	start, keys := time.Now().UTC().Truncate(time.Second), t.follower.Keys().All()
	heads, err := t.follower.Log.Heads(ctx)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return c, 0, 0, err
	}
	// Anew, so that the chains which retention has removed drop out.
	before := c.Read
	c.Read = map[audit.ChainID]uint64{}
	for _, line := range heads {
		end, err := auditlog.LinkOf(line)
		if err != nil {
			continue
		}
		at := before[end.Chain]
		// Records count only up to a signature of ours.
		for signed := at < end.Seq && budget > 0 && genuine(line, keys); signed && at < end.Seq && budget > 0; {
			lines, err := t.follower.Log.After(ctx, end.Chain, at, pageSize)
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return c, read, 0, err
			}
			from := at
			for _, line := range lines {
				if e, err := auditlog.ParseEntry(line); err == nil && e.Seq > at && e.Seq <= end.Seq {
					c.count(&e.Record)
					at, read = e.Seq, read+1
				}
			}
			if budget -= len(lines) + pageCost; at == from {
				break
			}
		}
		c.Read[end.Chain], unread = at, unread+end.Seq-min(at, end.Seq)
	}
	if unread == 0 {
		c.Complete = start
	}
	return c, read, unread, nil
}

func genuine(line []byte, keys []ed25519.PublicKey) bool {
	_, err := audit.SignedHead(line, keys)
	return err == nil
}

// Update counts the records that are new, and stores the result.
func (t *Census) Update(ctx context.Context) error {
	const savedEvery = 200_000
	for {
		c, read, unread, err := t.takeCensus(ctx, savedEvery)
		if err != nil || read == 0 {
			return err
		}
		if err = t.stored.Update(ctx, c.mergeInto); err != nil || unread == 0 || read < savedEvery/2 {
			return err
		}
	}
}

func (c *census) mergeInto(stored *census) error {
	for version, hashes := range c.Versions {
		for _, hash := range hashes {
			stored.add(version, hash)
		}
	}
	read := maps.Clone(c.Read)
	for chain := range read {
		read[chain] = max(read[chain], stored.Read[chain])
	}
	stored.Read = read
	stored.Complete = slices.MaxFunc([]time.Time{stored.Complete, c.Complete}, time.Time.Compare)
	stored.PrunedBefore = slices.MaxFunc([]time.Time{stored.PrunedBefore, c.PrunedBefore}, time.Time.Compare)
	return nil
}

// documents returns each version's count. It takes a moment however long the log is.
func (t *Census) documents(ctx context.Context) func(envelope.VersionID) Documents {
	const budget, patience = 50_000, 5 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	c, _, unread, err := t.takeCensus(ctx, budget)
	return func(id envelope.VersionID) Documents {
		d := c.Versions[id].documents()
		d.Unread, d.PrunedBefore = unread, c.PrunedBefore
		if err != nil {
			d.Failure = "reading the audit log: " + err.Error()
		}
		return d
	}
}
