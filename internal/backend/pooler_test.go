package backend_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"kacls/internal/backend/postgres"
	"kacls/internal/state/store"
	"kacls/internal/testkit"
	"kacls/internal/testkit/database"
)

func TestPostgreSQLThroughPgBouncer(t *testing.T) {
	t.Parallel()
	direct, err := database.ForTest(t).Create(t.Context())
	testkit.Check(t, err)
	for _, mode := range []string{"session", "transaction"} {
		t.Run(mode, func(t *testing.T) {
			url := database.ThroughPgBouncer(t, direct, "pool_mode = "+mode)
			conform(t, func(t *testing.T) func() store.Store {
				schema := fmt.Sprintf("tenant_%x", rand.Uint64())
				return func() store.Store {
					s, err := postgres.Open(t.Context(), postgres.Settings{URL: url, Schema: schema})
					if err != nil {
						panic(err) // It may be on any goroutine.
					}
					t.Cleanup(func() { testkit.Check(t, s.Close()) })
					return s
				}
			})
		})
	}
}
