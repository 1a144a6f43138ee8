package evidence

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/base/secret"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

const (
	checkpointFormat = 1
	checkpointLabel  = "kacls audit checkpoint 1\x00"
)

// checkpoint is the heads of all chains at one moment. It holds nothing about
// any user, so it can be kept anywhere.
type checkpoint struct {
	Format int          `json:"format"`
	Time   time.Time    `json:"time"`
	Heads  []audit.Head `json:"heads"`
	Sig    []byte       `json:"sig"`
}

// message is built from the values, so that a checkpoint survives being
// reformatted in a ticket or a mail.
func (c *checkpoint) message() []byte {
	text := fmt.Appendf([]byte(checkpointLabel), "%d\n", c.Time.Unix())
	for _, h := range c.Heads {
		text = fmt.Appendf(text, "%s %d %d %x\n", h.Chain, h.Seq, h.Time.Unix(), h.Hash)
	}
	return text
}

func (c *checkpoint) signedBy(keys auditlog.Keys) bool {
	if slices.ContainsFunc(c.Heads, spansLines) {
		return false
	}
	return audit.Signature{Message: c.message(), Value: c.Sig}.ValidUnder(keys.All())
}

// spansLines finds a head that has swallowed the one before it, which would leave
// the message the same.
func spansLines(h audit.Head) bool { return strings.Contains(string(h.Chain), "\n") }

// Checkpoint returns the signed heads of the log, as one line of JSON.
func Checkpoint(
	ctx context.Context, archive auditlog.Archive, keys auditlog.Keys, seed secret.Bytes, now time.Time,
) ([]byte, error) {
	lines, err := archive.Heads(ctx)
	if err != nil {
		return nil, err
	}
	c := checkpoint{Format: checkpointFormat, Time: now.UTC().Truncate(time.Second)}
	for _, line := range lines {
		head, err := audit.SignedHead(line, keys.All())
		if err != nil {
			return nil, fmt.Errorf("the end of chain %.32q: %w; run `kacls audit verify`", head.Chain, err)
		}
		c.Heads = append(c.Heads, head)
	}
	c.Sig = ed25519.Sign(ed25519.NewKeyFromSeed(seed.Reveal()), c.message())
	return json.Marshal(c)
}

// Saved is what a log is known to have held.
type Saved struct {
	Heads []audit.Head
	// Times are those of the checkpoints among the sources.
	Times []time.Time
}

// ReadCheckpoints adds those in text, which holds one or several in a row.
func (s *Saved) ReadCheckpoints(text []byte, keys auditlog.Keys) error {
	decoder := jsontext.NewDecoder(bytes.NewReader(text))
	for n := 1; ; n++ {
		var c checkpoint
		err := json.UnmarshalDecode(decoder, &c)
		switch {
		case errors.Is(err, io.EOF) && n == 1:
			return errors.New("there is no checkpoint in it")
		case errors.Is(err, io.EOF):
			return nil
		case c.Format > checkpointFormat:
			return fmt.Errorf("checkpoint %d has format %d and this release reads %d; run a newer release",
				n, c.Format, checkpointFormat)
		case err != nil, c.Format != checkpointFormat, c.Heads == nil:
			return fmt.Errorf("item %d is not the output of `kacls audit checkpoint`", n)
		case !c.signedBy(keys):
			return fmt.Errorf("checkpoint %d was altered, or is of another service", n)
		}
		for _, head := range c.Heads {
			// No more of the time is signed.
			head.Time = head.Time.UTC().Truncate(time.Second)
			s.Heads = append(s.Heads, head)
		}
		s.Times = append(s.Times, c.Time.UTC().Truncate(time.Second))
	}
}
