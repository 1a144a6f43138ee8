package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"kacls/internal/app/tenant"
	"kacls/internal/state/access"
)

func replicas(ctx context.Context, d *tenant.Tenant) Finding {
	running, err := d.Replicas.Running(ctx)
	if err != nil {
		return Replicas.warning("Check the store. If the document `replicas` is damaged, delete it: the replicas write it again.", "the replicas cannot be listed: %v", err)
	}
	keys := map[string]bool{}
	for _, replica := range running {
		for key := range replica.Access {
			keys[key] = true
		}
	}
	var differences []string
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		sides := map[string][]string{}
		for _, name := range slices.Sorted(maps.Keys(running)) {
			if value := running[name].Access[key]; value != "" || key != access.ConsoleKey {
				sides[value] = append(sides[value], name)
			}
		}
		if len(sides) > 1 {
			differences = append(differences, fmt.Sprintf("in `%s`: %v", key, slices.SortedFunc(maps.Values(sides), slices.Compare)))
		}
	}
	if differences != nil {
		return Replicas.warning("Give them the same settings, and send each SIGHUP. Until then, what is allowed depends on which one answers.",
			"the running replicas differ %s", strings.Join(differences, "; "))
	}
	return Replicas.ok("running replicas, all with the same access settings: %d", len(running))
}
