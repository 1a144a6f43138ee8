package store

import (
	"cmp"
	"slices"
	"time"
)

// Union returns one item for each key in a or b, by rising key. join makes one of
// two items with the same key.
func Union[T any, K cmp.Ordered](a, b []T, key func(T) K, join func(x, y T) T) []T {
	all := slices.Concat(a, b)
	slices.SortStableFunc(all, func(x, y T) int { return cmp.Compare(key(x), key(y)) })
	var union []T
	for _, item := range all {
		last := len(union) - 1
		if last >= 0 && key(union[last]) == key(item) {
			union[last] = join(union[last], item)
		} else {
			union = append(union, item)
		}
	}
	return union
}

// First is a join for items that never change.
func First[T any](x, _ T) T { return x }

// Set returns the values in a or b, each once and in order.
func Set[T cmp.Ordered](a, b []T) []T {
	all := slices.Concat(a, b)
	slices.Sort(all)
	return slices.Compact(all)
}

// Earlier returns the earlier time, and takes the zero time for never.
func Earlier(a, b time.Time) time.Time {
	if a.IsZero() {
		return b
	}
	if b.IsZero() || !b.Before(a) {
		return a
	}
	return b
}

// Later returns the later time.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
