//go:build cgo

package pkcs11

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"kacls/internal/backend/custodian/bounded"
	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
)

const (
	maxSessions = 8
	closeWait   = time.Second
)

var errClosed = errors.New("the PKCS#11 key is closed")

// key is a pool of sessions.
type key struct {
	config Config
	module *module
	slots  bounded.Slots
	idle   chan *session
	closed atomic.Bool
}

type operation func(*session) ([]byte, error)

// Open logs in to the token and finds the key.
func (c Config) Open(ctx context.Context) (custody.Key, error) {
	m, err := findModule(c)
	if err != nil {
		return nil, err
	}
	m.users.Add(1)
	k := &key{config: c, module: m, slots: make(bounded.Slots, maxSessions), idle: make(chan *session, maxSessions)}
	if _, err := k.do(ctx, func(*session) ([]byte, error) { return nil, nil }); err != nil {
		k.close(ctx)
		return nil, err
	}
	return k, nil
}

func (k *key) Seal(ctx context.Context, plaintext secret.Bytes, label []byte) ([]byte, error) {
	label = slices.Clone(label)
	return k.do(ctx, func(s *session) ([]byte, error) { return s.encrypt(plaintext.Reveal(), label) })
}

func (k *key) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	// A stranger's bytes reach the vendor's C code in two lengths only.
	if nonceOf(sealed) == nil {
		return secret.Bytes{}, custody.ErrRejected
	}
	sealed, label = slices.Clone(sealed), slices.Clone(label)
	plaintext, err := k.do(ctx, func(s *session) ([]byte, error) { return s.open(sealed, label) })
	return secret.New(plaintext), err
}

// do tries a pooled session, then a new one, then a restarted library.
func (k *key) do(ctx context.Context, op operation) ([]byte, error) {
	return bounded.Do(ctx, k.slots, func(ctx context.Context) ([]byte, error) {
		final := func(err error) bool {
			return answered(err) || errors.As(err, new(mistake)) || ctx.Err() != nil
		}
		out, err := k.try(ctx, op)
		if !final(err) {
			out, err = k.try(ctx, op)
		}
		if !final(err) && k.module.restart(ctx) {
			out, err = k.try(ctx, op)
		}
		return out, err
	})
}

func answered(err error) bool { return err == nil || errors.Is(err, custody.ErrRejected) }

func (k *key) try(ctx context.Context, op operation) (out []byte, err error) {
	err = k.module.enter(ctx, func() error {
		s, err := k.session()
		if err != nil {
			return err
		}
		if out, err = op(s); answered(err) {
			k.idle <- s
		} else {
			s.close()
		}
		// What broke this session has most likely broken the others.
		if !answered(err) || k.closed.Load() {
			k.closeIdle()
		}
		return err
	})
	return out, err
}

func (k *key) session() (*session, error) {
	for !k.closed.Load() {
		select {
		case s := <-k.idle:
			if !s.stale() {
				return s, nil
			}
		default:
			return k.module.connect(k.config)
		}
	}
	return nil, mistake{errClosed}
}

func (k *key) closeIdle() {
	for {
		select {
		case s := <-k.idle:
			s.close()
		default:
			return
		}
	}
}

// Close never fails: nothing is lost with a session that would not close.
func (k *key) Close() error {
	k.close(context.Background())
	return nil
}

// close waits for the device no longer than ctx lasts, but cleans up even then.
func (k *key) close(ctx context.Context) {
	if k.closed.Swap(true) {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), closeWait)
		defer cancel()
		_ = k.module.enter(ctx, func() error { k.closeIdle(); return nil })
		k.module.leave(ctx)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	case <-time.After(closeWait):
	}
}
