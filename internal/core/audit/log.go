package audit

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"kacls/internal/base/secret"
)

const (
	// flushDeadline is how long a request waits for its record to be durable.
	flushDeadline = 5 * time.Second
	// MaxBatch is the most records that share a signature. It bounds memory while the store hangs.
	MaxBatch = 4096
	// After a batch of busyBatch records, the next waits up to gatherFor to have FullBatch.
	busyBatch = 8
	gatherFor = 2 * time.Millisecond
	// gatherInBacklog is the wait when requests queue for longer than that anyway.
	gatherInBacklog = 10 * time.Millisecond
	// followed is how many other chains a new chain vouches for.
	followed = 8
	// FullBatch is the number of records for which a busy log waits.
	FullBatch = 32
	// MaxSilence is how long a chain may rest and still go on. Retention could
	// otherwise remove all of a chain that is then extended.
	MaxSilence = MinRetention / 2
)

var (
	errDeadline = fmt.Errorf("the write took more than %v", flushDeadline)
	errBacklog  = errors.New("too many records are waiting to be written")
	errClosed   = errors.New("the log is closed")
)

// Batch is consecutive lines of one chain, without line ends. The last is signed.
type Batch struct {
	Chain    ChainID
	FirstSeq uint64
	Lines    [][]byte
	// Records holds what each line says, for a store that indexes it.
	Records []*Record
}

// Sink is where one [Log] writes. Its methods are not called concurrently.
type Sink interface {
	// Append returns nil only once the batch would survive a crash. After an
	// error the batch may or may not be stored, and its chain is never extended.
	Append(ctx context.Context, batch Batch) error
	// Latest returns the last durable, signed line of each of the n chains
	// that were written most recently.
	Latest(ctx context.Context, n int) ([][]byte, error)
	Close() error
}

// Log appends records to a hash chain. Records that arrive during one flush
// share the next.
type Log struct {
	sink   Sink
	logger *slog.Logger
	seed   func() secret.Bytes

	mu      sync.Mutex
	waiting *group
	closed  bool

	wake    chan struct{}
	stopped chan struct{}

	failure atomic.Pointer[error]
	backlog atomic.Pointer[func() bool]
	onFlush atomic.Pointer[func(time.Duration)]

	last   atomic.Pointer[Head]
	recall atomic.Pointer[func() []Head]

	// Only the writer goroutine touches this.
	chain *chain
}

// group is the records that share a flush.
type group struct {
	records []*Record
	texts   [][]byte
	timer   *time.Timer
	once    sync.Once
	// full closes when it has FullBatch records.
	full chan struct{}
	done chan struct{}
	err  error
}

func (g *group) finish(err error) {
	g.once.Do(func() {
		g.err = err
		close(g.done)
	})
}

// NewLog starts a writer that signs with the Ed25519 key of seed. When that
// changes, a new chain begins.
func NewLog(sink Sink, seed func() secret.Bytes, logger *slog.Logger) *Log {
	l := &Log{
		sink:    sink,
		logger:  logger,
		seed:    seed,
		wake:    make(chan struct{}, 1),
		stopped: make(chan struct{}),
	}
	go l.write()
	return l
}

// Append returns nil only once r would survive a crash. It takes no context: a
// caller who hangs up is recorded like any other.
func (l *Log) Append(r Record) error { return l.Write(r.Encode()) }

// Write is [Log.Append] for a caller who needs the record's size first.
func (l *Log) Write(e Encoded) error {
	if e.err != nil {
		return e.err
	}
	g, err := l.enqueue(e.Record, e.text)
	if err != nil {
		return err
	}
	<-g.done
	return g.err
}

func (l *Log) enqueue(record *Record, text []byte) (*group, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil, errClosed
	}
	if l.waiting == nil {
		g := &group{full: make(chan struct{}), done: make(chan struct{})}
		g.timer = time.AfterFunc(flushDeadline, func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			if l.waiting == g {
				// Its callers are told of a failure, so it must not be written later.
				l.waiting = nil
			}
			l.report(errDeadline)
			g.finish(errDeadline)
		})
		l.waiting = g
		select {
		case l.wake <- struct{}{}:
		default:
		}
	}
	if len(l.waiting.records) >= MaxBatch {
		return nil, errBacklog
	}
	l.waiting.records, l.waiting.texts = append(l.waiting.records, record), append(l.waiting.texts, text)
	if len(l.waiting.records) == FullBatch {
		close(l.waiting.full)
	}
	return l.waiting, nil
}

func (l *Log) write() {
	defer close(l.stopped)
	previous := 0
	for range l.wake {
		l.gather(previous)
		l.mu.Lock()
		g := l.waiting
		l.waiting = nil
		l.mu.Unlock()
		if g == nil {
			continue
		}
		previous = len(g.records)
		started := time.Now()
		err := l.flush(g)
		g.timer.Stop()
		l.report(err)
		g.finish(err)
		if observe := l.onFlush.Load(); observe != nil {
			(*observe)(time.Since(started))
		}
	}
}

// gather lets a busy service's batch fill, since a flush costs the processor as
// much as several requests do. On a quiet one, nobody waits for company.
func (l *Log) gather(previous int) {
	l.mu.Lock()
	g := l.waiting
	l.mu.Unlock()
	patience := gatherFor
	if backlog := l.backlog.Load(); backlog != nil && (*backlog)() {
		patience = gatherInBacklog
	} else if previous < busyBatch {
		return
	}
	if g == nil {
		return
	}
	select {
	case <-g.full:
	case <-time.After(patience):
	}
}

func (l *Log) flush(g *group) error {
	ctx, cancel := context.WithTimeout(context.Background(), flushDeadline)
	defer cancel()
	if seed := l.seed(); l.chain == nil || time.Since(l.chain.written) > MaxSilence || !seed.Equal(secret.New(l.chain.key.Seed())) {
		follows, err := l.knownHeads(ctx, seed)
		if err != nil {
			return err
		}
		l.chain = newChain(seed, follows)
	}
	batch, err := l.chain.extend(g.records, g.texts)
	if err == nil {
		err = l.sink.Append(ctx, batch)
	}
	if err != nil {
		// Nobody knows whether the batch was stored. Going on from before it
		// could fork the chain, and from after it leave a gap.
		l.chain = nil
		return err
	}
	next := l.chain.next
	l.last.Store(&Head{Chain: next.Chain, Seq: next.Seq - 1, Time: g.records[len(g.records)-1].Time, Hash: next.Prev})
	return nil
}

// knownHeads returns what a new chain vouches for. The store may have gone back, so
// its own word is not all: what was durable once must show as missing.
func (l *Log) knownHeads(ctx context.Context, seed secret.Bytes) ([]Head, error) {
	lines, err := l.sink.Latest(ctx, followed)
	if err != nil {
		return nil, err
	}
	heads, own := l.Last(), ed25519.PublicKey(ed25519.NewKeyFromSeed(seed.Reveal())[ed25519.SeedSize:])
	if recall := l.recall.Load(); recall != nil {
		heads = append(heads, (*recall)()...)
	}
	for _, line := range lines {
		// Vouch for nothing that we did not sign.
		if head, err := SignedHead(line, []ed25519.PublicKey{own}); err == nil {
			heads = append(heads, head)
		}
	}
	return Furthest(heads), nil
}

// Last returns this writer's last durable record, if it has one.
func (l *Log) Last() []Head {
	if head := l.last.Load(); head != nil {
		return []Head{*head}
	}
	return nil
}

// Recall tells the log where to learn of other writers' durable records.
func (l *Log) Recall(heads func() []Head) { l.recall.Store(&heads) }

// report logs the start and the end of an outage, not each failed write.
func (l *Log) report(err error) {
	if err == nil {
		if l.failure.Swap(nil) != nil {
			l.logger.Info("the audit log can be written again")
		}
	} else if l.failure.Swap(new(err)) == nil {
		l.logger.Error("the audit log cannot be written; requests are refused until it can", "error", err)
	}
}

// Failure returns why the last write failed, or nil if it succeeded.
func (l *Log) Failure() error {
	if err := l.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// WatchBacklog tells the log how to learn that costly requests are queueing for
// the processor. Few records come then, and a flush for each would slow them more.
func (l *Log) WatchBacklog(backlog func() bool) { l.backlog.Store(&backlog) }

// OnFlush has observe told how long each flush took.
func (l *Log) OnFlush(observe func(time.Duration)) { l.onFlush.Store(&observe) }

// Close writes what is waiting and closes the sink.
func (l *Log) Close() error {
	l.mu.Lock()
	if l.closed {
		l.mu.Unlock()
		return nil
	}
	l.closed = true
	close(l.wake)
	l.mu.Unlock()
	select {
	case <-l.stopped:
		return l.sink.Close()
	case <-time.After(flushDeadline):
		return errDeadline
	}
}
