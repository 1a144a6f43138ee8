package kmip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"kacls/internal/backend/custodian/bounded"
	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
)

// maxCalls also bounds the connections to each server, which appliances limit.
const maxCalls = 16

// key sends every call to one server, until that fails.
type key struct {
	servers []*server
	last    atomic.Pointer[sample]
	slots   bounded.Slots
}

// sample is a ciphertext that one of the servers has made or opened.
type sample struct {
	at            int
	sealed, label []byte
}

// Open checks the files. Connections are made as calls need them.
func (c Config) Open(context.Context) (custody.Key, error) {
	if _, err := c.tlsSettings(); err != nil {
		return nil, err
	}
	k := &key{slots: make(bounded.Slots, maxCalls)}
	for _, address := range c.addresses {
		k.servers = append(k.servers, &server{config: c, address: address})
	}
	return k, nil
}

func (k *key) Seal(ctx context.Context, plaintext secret.Bytes, label []byte) ([]byte, error) {
	label = slices.Clone(label)
	return k.do(ctx, func(ctx context.Context, at int) ([]byte, error) {
		sealed, err := k.servers[at].encrypt(ctx, plaintext.Reveal(), label)
		if err != nil {
			return nil, err
		}
		return sealed, k.settleOn(ctx, &sample{at, slices.Clone(sealed), label})
	})
}

func (k *key) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	if len(sealed) != sealedSize {
		return secret.Bytes{}, custody.ErrRejected
	}
	sealed, label = slices.Clone(sealed), slices.Clone(label)
	plaintext, err := k.do(ctx, func(ctx context.Context, at int) ([]byte, error) {
		plaintext, err := k.servers[at].open(ctx, sealed, label)
		if errors.Is(err, custody.ErrRejected) {
			return nil, cmp.Or(k.sameKey(ctx, at, k.last.Load()), err)
		} else if err != nil {
			return nil, err
		}
		return plaintext, k.settleOn(ctx, &sample{at, sealed, label})
	})
	return secret.New(plaintext), err
}

// sameKey is the condition for moving to another server. Without it, one with the
// wrong key could seal what the right one then vouches for, and would never be left.
func (k *key) sameKey(ctx context.Context, at int, last *sample) error {
	switch {
	case last == nil && at > 0:
		return errors.New("it does not open this ciphertext, and may have another key than the servers that are down")
	case last == nil, last.at == at:
		return nil
	}
	_, err := k.servers[at].open(ctx, last.sealed, last.label)
	if errors.Is(err, custody.ErrRejected) {
		return fmt.Errorf("it has another key than %s; compare them with `kacls keys check URI`", k.servers[last.at].address)
	}
	return err
}

// settleOn has the next calls go to the server of a success.
func (k *key) settleOn(ctx context.Context, next *sample) error {
	if k.last.CompareAndSwap(nil, next) {
		return nil
	}
	last := k.last.Load()
	err := k.sameKey(ctx, next.at, last)
	if err == nil {
		k.last.CompareAndSwap(last, next)
	}
	return err
}

// do takes a rejection as final. Were another server asked, one that has the
// wrong key could go on sealing unnoticed.
func (k *key) do(ctx context.Context, op func(ctx context.Context, at int) ([]byte, error)) ([]byte, error) {
	return bounded.Do(ctx, k.slots, func(ctx context.Context) ([]byte, error) {
		var failures error
		first, count := 0, len(k.servers)
		if last := k.last.Load(); last != nil {
			first = last.at
		}
		deadline, _ := ctx.Deadline()
		for i := range count {
			at := (first + i) % count
			// A server that hangs must leave time for the rest.
			share, cancel := context.WithTimeout(ctx, time.Until(deadline)/time.Duration(count-i))
			out, err := op(share, at)
			cancel()
			if err == nil || errors.Is(err, custody.ErrRejected) {
				return out, err
			}
			if err = fmt.Errorf("KMIP at %s: %w", k.servers[at].address, err); failures != nil {
				err = fmt.Errorf("%w; %w", failures, err)
			}
			failures = err
		}
		return nil, failures
	})
}

func (k *key) Close() error {
	for _, s := range k.servers {
		s.closeIdle(true)
	}
	return nil
}
