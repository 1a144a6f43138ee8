package vault

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"kacls/internal/base/lock"
	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
)

// backOff is twice the time after which Vault forgets a failed sign-in. Five that
// it remembers lock the role, for every replica.
const backOff = 30 * time.Minute

// roles maps a roleID to its *role. It is global because Vault's count is: a root
// key has a new connection for each use, and tenants may share a role.
var roles sync.Map

type roleID struct{ address, namespace, mount, role string }

// role remembers the secret IDs that Vault has refused for one AppRole.
type role struct {
	mu      lock.Mutex
	refused []refusedSecret
}

type refusedSecret struct {
	secretID secret.Bytes
	until    time.Time
	cause    error
}

// guard calls login, unless Vault has lately refused this secret ID.
func (id roleID) guard(ctx context.Context, secretID secret.Bytes, login func() (answer, error)) (answer, error) {
	known, _ := roles.LoadOrStore(id, new(role))
	r := known.(*role)
	if err := r.mu.Lock(ctx); err != nil {
		return answer{}, err
	}
	defer r.mu.Unlock()
	r.refused = slices.DeleteFunc(r.refused, func(s refusedSecret) bool { return time.Now().After(s.until) })
	if i := slices.IndexFunc(r.refused, func(s refusedSecret) bool { return s.secretID.Equal(secretID) }); i >= 0 {
		return answer{}, r.refused[i].cause
	}
	const unlock = "if `vault read sys/locked-users` lists the role, run `vault write -f sys/locked-users/MOUNT_ACCESSOR/unlock/ROLE_ID`"
	reply, err := login()
	switch {
	case refusedWith(err, http.StatusBadRequest):
		err = fmt.Errorf("%w: %w; put a new secret ID in place, or this one is tried again after %.0f minutes; %s", custody.ErrLoginStopped, err, backOff.Minutes(), unlock)
		r.refused = append(r.refused, refusedSecret{secretID, time.Now().Add(backOff), err})
	case refusedWith(err, http.StatusForbidden):
		// A locked role refuses without a look at the secret, and without counting.
		err = fmt.Errorf("%w; %s", err, unlock)
	}
	return reply, err
}
