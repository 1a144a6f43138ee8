// Package lock has locks that a caller can stop waiting for.
package lock

import (
	"context"
	"sync"
)

// Mutex is a [sync.Mutex] whose wait ends with a context. The zero value is
// ready, and must not be copied after its first use.
type Mutex struct {
	once sync.Once
	// held has a value in it while the lock is held.
	held chan struct{}
}

func (m *Mutex) init() { m.held = make(chan struct{}, 1) }

// Lock waits for the lock. If ctx ends first, it returns ctx's error and the
// caller does not hold the lock.
func (m *Mutex) Lock(ctx context.Context) error {
	m.once.Do(m.init)
	select {
	case m.held <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Unlock releases the lock, and panics if it is not held.
func (m *Mutex) Unlock() {
	m.once.Do(m.init)
	select {
	case <-m.held:
	default:
		panic("lock: unlock of a mutex that is not locked")
	}
}

// Set has a [Mutex] for each key. It forgets none, so its keys must be few.
// The zero value is ready.
type Set[K comparable] struct {
	mu    sync.Mutex
	locks map[K]*Mutex
}

// Lock is [Mutex.Lock] for the lock of key.
func (s *Set[K]) Lock(ctx context.Context, key K) (unlock func(), err error) {
	m := s.mutex(key)
	if err := m.Lock(ctx); err != nil {
		return nil, err
	}
	return m.Unlock, nil
}

func (s *Set[K]) mutex(key K) *Mutex {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.locks == nil {
		s.locks = map[K]*Mutex{}
	}
	if s.locks[key] == nil {
		s.locks[key] = new(Mutex)
	}
	return s.locks[key]
}
