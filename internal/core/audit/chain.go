package audit

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/go-json-experiment/json"

	"kacls/internal/base/secret"
)

const (
	// Format is the number of the format of the lines that this release writes.
	Format = 1

	recordLabel = "kacls audit record 1\x00"
	sigMember   = `,"sig":"`
	sigEnd      = `"}`
	// sigSuffixSize is the length of the end of a signed line, from sigMember on.
	sigSuffixSize = len(sigMember) + (ed25519.SignatureSize+2)/3*4 + len(sigEnd)
)

// ChainID names the records of one writer between its start and its stop or
// its first failed write.
type ChainID string

// Hash is the SHA-256 of a line without its line end.
type Hash [sha256.Size]byte

// MarshalText returns the hash in hexadecimal.
func (h Hash) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h[:]), nil }

// UnmarshalText reverses [Hash.MarshalText].
func (h *Hash) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(h)) {
		return errors.New("not a SHA-256 hash")
	}
	_, err := hex.Decode(h[:], text)
	return err
}

// Link ties a record to those before it.
type Link struct {
	Format int     `json:"format"`
	Chain  ChainID `json:"chain"`
	// Seq counts from 1 within the chain.
	Seq uint64 `json:"seq"`
	// Prev is the hash of the line before, and zero in the first.
	Prev Hash `json:"prev"`
	// Follows, in a chain's first record, holds the heads of the chains written
	// most recently. Without it, a whole chain could vanish unnoticed.
	Follows []Head `json:"follows,omitempty"`
}

// Head is the last record that a chain had at some moment.
type Head struct {
	Chain ChainID   `json:"chain"`
	Seq   uint64    `json:"seq"`
	Time  time.Time `json:"time"`
	Hash  Hash      `json:"hash"`
}

// Furthest returns the last of heads in each chain, the most recent first.
func Furthest(heads []Head) []Head {
	heads = slices.SortedFunc(slices.Values(heads), func(a, b Head) int { return cmp.Or(cmp.Compare(a.Chain, b.Chain), cmp.Compare(b.Seq, a.Seq)) })
	heads = slices.CompactFunc(heads, func(a, b Head) bool { return a.Chain == b.Chain })
	slices.SortStableFunc(heads, func(a, b Head) int { return b.Time.Compare(a.Time) })
	return heads
}

// HeadOf returns the head that line is, without verifying it.
func HeadOf(line []byte) (Head, error) {
	var e struct {
		Record
		Link
	}
	err := json.Unmarshal(line, &e)
	return Head{Chain: e.Chain, Seq: e.Seq, Time: e.Time, Hash: sha256.Sum256(line)}, err
}

// SignedHead returns the head that line is, if one of keys has signed it.
func SignedHead(line []byte, keys []ed25519.PublicKey) (Head, error) {
	head, err := HeadOf(line)
	if err != nil || !Signed(line) || !SignatureOf(line).ValidUnder(keys) {
		return head, errors.New("the record does not bear this service's signature")
	}
	return head, nil
}

// chain is the writer's position.
type chain struct {
	// next is the link of the record to come.
	next Link
	// written is when it was last extended, by the wall clock.
	written time.Time
	key     ed25519.PrivateKey
}

func newChain(seed secret.Bytes, follows []Head) *chain {
	var id [8]byte
	rand.Read(id[:])
	return &chain{key: ed25519.NewKeyFromSeed(seed.Reveal()), next: Link{Format: Format, Chain: ChainID(hex.EncodeToString(id[:])), Seq: 1, Follows: follows}}
}

// extend turns marshalled records into lines. It signs the last, and through
// the hashes all before it, so no answered request lacks a signature.
func (c *chain) extend(records []*Record, texts [][]byte) (Batch, error) {
	batch := Batch{Chain: c.next.Chain, FirstSeq: c.next.Seq, Records: records, Lines: make([][]byte, len(records))}
	c.written = time.Now().Round(0)
	for i, record := range texts {
		line, err := c.next.appendTo(record)
		if err != nil {
			return Batch{}, err
		}
		// What excuses or vouches for other records must be proof by itself.
		if i == len(records)-1 || c.next.Seq == 1 || records[i].Pruned != nil || records[i].Vouches != nil {
			line = SignLine(c.key, recordLabel, line)
		}
		batch.Lines[i] = line
		c.next = Link{Format: Format, Chain: c.next.Chain, Seq: c.next.Seq + 1, Prev: sha256.Sum256(line)}
	}
	return batch, nil
}

// appendTo makes one JSON object of a record and its link.
func (l *Link) appendTo(record []byte) ([]byte, error) {
	link, err := json.Marshal(l)
	if err != nil {
		return nil, err
	}
	unclosed := bytes.TrimSuffix(record, []byte("}"))
	unopened := bytes.TrimPrefix(link, []byte("{"))
	return slices.Concat(unclosed, []byte(","), unopened), nil
}

// SignLine adds the last member to a JSON object. The label keeps one kind of line
// from passing for another.
func SignLine(key ed25519.PrivateKey, label string, line []byte) []byte {
	signature := ed25519.Sign(key, signedMessage(label, line))
	line = append(line[:len(line)-1], sigMember...)
	return append(base64.StdEncoding.AppendEncode(line, signature), sigEnd...)
}

func signedMessage(label string, unsigned []byte) []byte {
	digest := sha256.Sum256(unsigned)
	return append([]byte(label), digest[:]...)
}

// Signed reports whether line ends in a signature, good or bad.
func Signed(line []byte) bool {
	return len(line) > sigSuffixSize && bytes.HasSuffix(line, []byte(sigEnd)) &&
		bytes.HasPrefix(line[len(line)-sigSuffixSize:], []byte(sigMember))
}

// Signature is a signed line's claim, kept without the line.
type Signature struct {
	Message, Value []byte
}

// SignatureOf takes a record's line for which [Signed] is true.
func SignatureOf(line []byte) Signature { return SignatureFor(recordLabel, line) }

// SignatureFor takes a line that [SignLine] may have signed under label.
func SignatureFor(label string, line []byte) Signature {
	cut := len(line) - sigSuffixSize
	// A value that does not decode stays too short, and fails to verify.
	value, _ := base64.StdEncoding.Strict().AppendDecode(nil, line[cut+len(sigMember):len(line)-len(sigEnd)])
	return Signature{Message: signedMessage(label, slices.Concat(line[:cut], []byte("}"))), Value: value}
}

// ValidUnder reports whether one of keys has made the signature.
func (s Signature) ValidUnder(keys []ed25519.PublicKey) bool {
	return slices.ContainsFunc(keys, func(key ed25519.PublicKey) bool {
		return ed25519.Verify(key, s.Message, s.Value)
	})
}
