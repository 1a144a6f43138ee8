package keys

import (
	"context"
	"errors"
	"sync"
	"time"

	"kacls/internal/base/lock"
	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
	"kacls/internal/core/limit"
)

// deviceDeadline is how long a request waits for a resident key.
const deviceDeadline = 3 * time.Second

// Devices holds one connection for each resident key that has been used.
type Devices struct {
	open custody.Opener

	mu    sync.Mutex
	byURI map[custody.URI]*device
}

// NewDevices connects to nothing yet.
func NewDevices(open custody.Opener) *Devices {
	return &Devices{open: open, byURI: map[custody.URI]*device{}}
}

func (d *Devices) at(uri custody.URI) *device {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.byURI[uri] == nil {
		d.byURI[uri] = &device{uri: uri, open: d.open}
	}
	return d.byURI[uri]
}

// Close ends the connections.
func (d *Devices) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	var err error
	for _, key := range d.byURI {
		err = errors.Join(err, key.Close())
	}
	return err
}

// device is a [custody.Key] that connects at its first use, so that a custodian's
// outage stops neither the start nor the other versions.
type device struct {
	uri  custody.URI
	open custody.Opener
	room limit.Room

	connecting lock.Mutex
	key        custody.Key
}

func (d *device) connect(ctx context.Context) (custody.Key, error) {
	if err := d.connecting.Lock(ctx); err != nil {
		return nil, err
	}
	defer d.connecting.Unlock()
	if d.key == nil {
		key, err := d.open(ctx, d.uri)
		if err != nil {
			return nil, err
		}
		d.key = key
	}
	return d.key, nil
}

func call[T any](ctx context.Context, d *device, do func(context.Context, custody.Key) (T, error)) (none T, _ error) {
	if err := d.room.Enter(); err != nil {
		return none, err
	}
	defer d.room.Leave()
	ctx, cancel := context.WithTimeout(ctx, deviceDeadline)
	defer cancel()
	key, err := d.connect(ctx)
	if err != nil {
		return none, err
	}
	return do(ctx, key)
}

func (d *device) Seal(ctx context.Context, plaintext secret.Bytes, label []byte) ([]byte, error) {
	return call(ctx, d, func(ctx context.Context, key custody.Key) ([]byte, error) {
		return key.Seal(ctx, plaintext, label)
	})
}

func (d *device) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	return call(ctx, d, func(ctx context.Context, key custody.Key) (secret.Bytes, error) {
		return key.Open(ctx, sealed, label)
	})
}

func (d *device) Close() error {
	if err := d.connecting.Lock(context.Background()); err != nil {
		return err
	}
	defer d.connecting.Unlock()
	key := d.key
	if key == nil {
		return nil
	}
	d.key = nil
	return key.Close()
}
