// Package schedule runs background tasks again and again, and remembers how each
// last ended.
package schedule

import (
	"context"
	"log/slog"
	"maps"
	"sync"
	"time"
)

// Task names a piece of background work, in logs and metrics.
type Task string

// Scheduler is safe for concurrent use.
type Scheduler struct {
	logger   *slog.Logger
	lifetime context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup

	mu       sync.Mutex
	troubles map[Task]error
}

// New returns a scheduler whose tasks run until [Scheduler.Stop].
func New(logger *slog.Logger) *Scheduler {
	lifetime, stop := context.WithCancel(context.Background())
	return &Scheduler{logger: logger, lifetime: lifetime, stop: stop, troubles: map[Task]error{}}
}

// Every runs a task now, and then at each interval. One run may take until deadline.
func (s *Scheduler) Every(name Task, interval, deadline time.Duration, run func(context.Context) error) {
	s.note(name, nil)
	s.running.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			ctx, cancel := context.WithTimeout(s.lifetime, deadline)
			err := run(ctx)
			cancel()
			if s.lifetime.Err() != nil {
				return
			}
			s.note(name, err)
			select {
			case <-s.lifetime.Done():
				return
			case <-ticker.C:
			}
		}
	})
}

// note logs a failure when it begins and ends, rather than at each attempt.
func (s *Scheduler) note(name Task, err error) {
	s.mu.Lock()
	wasFailing := s.troubles[name] != nil
	s.troubles[name] = err
	s.mu.Unlock()
	switch {
	case err != nil && !wasFailing:
		s.logger.Error("background work is failing", "chore", name, "error", err)
	case err == nil && wasFailing:
		s.logger.Info("background work succeeds again", "chore", name)
	}
}

// Troubles returns how each task last ended: nil if it succeeded.
func (s *Scheduler) Troubles() map[Task]error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.troubles)
}

// Stop cancels the tasks, and waits until they have ended.
func (s *Scheduler) Stop() {
	s.stop()
	s.running.Wait()
}
