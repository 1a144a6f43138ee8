package keyring

import (
	"crypto/ed25519"
	"fmt"

	"github.com/go-json-experiment/json"

	"kacls/internal/base/secret"
)

var (
	revealSecrets = json.WithMarshalers(json.MarshalFunc(func(s secret.Bytes) ([]byte, error) {
		return json.Marshal(s.Reveal())
	}))
	readSecrets = json.WithUnmarshalers(json.UnmarshalFunc(func(text []byte, s *secret.Bytes) error {
		var raw []byte
		err := json.Unmarshal(text, &raw)
		*s = secret.New(raw)
		return err
	}))
)

// Marshal is the one place where the keys of a ring are serialised.
func (r *Ring) Marshal() (secret.Bytes, error) {
	if err := r.check(); err != nil {
		return secret.Bytes{}, fmt.Errorf("refusing to write an inconsistent keyring: %w", err)
	}
	plain, err := json.Marshal(r, revealSecrets)
	return secret.New(plain), err
}

// Unmarshal reverses [Ring.Marshal].
func Unmarshal(plain secret.Bytes) (*Ring, error) {
	var contents struct {
		Ring
		AuditSeeds []secret.Bytes `json:"audit_seeds"`
	}
	if err := json.Unmarshal(plain.Reveal(), &contents, readSecrets); err != nil {
		// The parser's own message may quote the text, which is keys.
		return nil, ErrDamaged
	}
	ring := &contents.Ring
	if contents.AuditSeeds != nil {
		ring.readFormat1(contents.AuditSeeds)
	}
	if err := ring.check(); err != nil {
		return nil, fmt.Errorf("the keyring is inconsistent: %w", err)
	}
	for i := range ring.SigningKeys {
		if err := ring.SigningKeys[i].parse(); err != nil {
			return nil, fmt.Errorf("the keyring is inconsistent: %w", err)
		}
	}
	return ring.Clone(), nil
}

// Format1 reports whether r was last changed in format 1.
func (r *Ring) Format1() bool { return r.RootSince == 0 }

// mayBeFromFormat1 is false for a keyring that was made or resealed in a later format,
// which sets RootSince by the clock.
func (r *Ring) mayBeFromFormat1() bool { return r.RootSince <= 1 && r.Format == Format2 }

// readFormat1 writes the states of format 1 as decisions, with the same ids in every copy.
func (r *Ring) readFormat1(seeds []secret.Bytes) {
	for _, seed := range seeds {
		if seed.Len() != ed25519.SeedSize {
			r.AuditKeys = nil
			return
		}
		r.AuditKeys = append(r.AuditKeys, auditKeyOf(seed, 0))
	}
	// The last signed. The others came from keyrings that were restored into this one.
	if len(r.AuditKeys) > 0 {
		r.AuditKeys[len(r.AuditKeys)-1].Rank = 1
	}
	for i := range r.Versions {
		r.Versions[i].readFormat1()
	}
}

func (v *Version) readFormat1() {
	v.Made = v.Created
	for i := range v.Twins {
		v.Twins[i].Made = v.Created
	}
	decide := func(what action) {
		id := fmt.Sprintf("%s-%d-%d", what, v.Created.Unix(), v.Changed.Unix())
		v.decide(decision{ID: id, Action: what, Time: v.Changed, Keys: []keyName{madeAt(v.Created)}})
	}
	switch v.State {
	case Primary:
		v.Promoted = v.Created
	case Disabled:
		decide(disable)
	case Destroyed:
		decide(disable)
		decide(destroy)
	default:
	}
}
