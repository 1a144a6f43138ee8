package access

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"kacls/internal/base/address"
	"kacls/internal/state"
)

// Compare returns the difference between two sets of access settings, in words.
func Compare(before, after Settings) state.Difference {
	var c comparison
	if before.Lost {
		c.AddWidening(state.SettingChanged, string(Document),
			"the earlier settings were lost, so these cannot be compared and may have changed: %s, notify.webhooks",
			strings.Join(UnrecordedKeys(), ", "))
	}
	for _, key := range keysOfBoth(before.Values, after.Values) {
		c.values(place{key: key, name: key}, parse(before.Values[key]), parse(after.Values[key]))
	}
	for _, w := range removedWebhooks(before, after) {
		c.AddWidening(state.SettingChanged, "notify.webhooks", "webhook %s removed from notify.webhooks", w.Name())
	}
	for _, w := range removedWebhooks(after, before) {
		c.Add(state.SettingChanged, "notify.webhooks", "webhook %s added to notify.webhooks", w.Name())
	}
	return c.WideningFirst()
}

func removedWebhooks(before, after Settings) (removed []Webhook) {
	for _, w := range before.Webhooks {
		if !slices.ContainsFunc(after.Webhooks, w.is) {
			removed = append(removed, w)
		}
	}
	return removed
}

// value is a setting as JSON has it: nil, a scalar, a list or an object.
type value = any

func parse(text jsontext.Value) (v value) {
	if len(text) > 0 {
		_ = json.Unmarshal(text, &v, jsontext.AllowInvalidUTF8(true)) // We wrote it.
	}
	return v
}

func show(v value) string {
	if text, ok := v.(string); ok {
		return text
	}
	text, _ := json.Marshal(v, json.Deterministic(true), jsontext.AllowInvalidUTF8(true)) // It came from JSON.
	return string(text)
}

func keysOfBoth[V any](a, b map[string]V) []string {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b))
	slices.Sort(keys)
	return slices.Compact(keys)
}

// place is where a value stands in the file.
type place struct {
	// key leaves out the names of entries, as in perimeters.require, and name has them.
	key  string
	name string
}

func (p place) member(key string) place { return place{p.key + "." + key, p.name + "." + key} }

func (p place) entry(name string) place { return place{p.key, fmt.Sprintf("%s[%s]", p.name, name)} }

type comparison struct{ state.Difference }

func (c *comparison) add(p place, narrows bool, format string, args ...any) {
	if narrows {
		c.Add(state.SettingChanged, p.name, format, args...)
	} else {
		c.AddWidening(state.SettingChanged, p.name, format, args...)
	}
}

func (c *comparison) values(p place, before, after value) {
	if reflect.DeepEqual(before, after) {
		return
	}
	oldMembers, wasObject := asObject(before)
	newMembers, isObject := asObject(after)
	oldItems, wasList := asList(p, before)
	newItems, isList := asList(p, after)
	switch {
	case wasObject && isObject:
		for _, key := range keysOfBoth(oldMembers, newMembers) {
			c.values(p.member(key), oldMembers[key], newMembers[key])
		}
	case wasList && isList:
		c.lists(p, oldItems, newItems)
	case before == nil:
		c.add(p, narrowsWhenSet(p.key, after), "%s set to %s", p.name, show(after))
	case after == nil:
		c.add(p, narrowsWhenUnset(p.key), "%s removed; it was %s", p.name, show(before))
	default:
		c.add(p, narrowsWhenChanged(p.key, before, after), "%s changed from %s to %s", p.name, show(before), show(after))
	}
}

// asObject takes an absent value for an empty object.
func asObject(v value) (map[string]value, bool) {
	members, ok := v.(map[string]value)
	return members, ok || v == nil
}

// asList takes an absent value for an empty list, unless that setting then has a default.
func asList(p place, v value) ([]value, bool) {
	if v == nil {
		return nil, !hasDefault[p.key]
	}
	items, ok := v.([]value)
	return items, ok
}

func (c *comparison) lists(p place, before, after []value) {
	list := lists[p.key]
	noun := cmp.Or(list.noun, "entry")
	oldItems := byName(before, list.foldsCase)
	newItems := byName(after, list.foldsCase)
	for _, name := range keysOfBoth(oldItems, newItems) {
		old, was := oldItems[name]
		item, is := newItems[name]
		switch {
		case !was:
			c.add(p.entry(name), list.restricts, "%s %s added to %s%s", noun, name, p.name, particulars(item))
		case !is:
			c.add(p.entry(name), list.admits, "%s %s removed from %s%s", noun, name, p.name, particulars(old))
		case particulars(item) != "":
			c.values(p.entry(name), old, item)
		}
	}
}

// byName knows an entry by its name or else its issuer, and any other item by itself.
func byName(items []value, foldsCase bool) map[string]value {
	named := map[string]value{}
	for _, item := range items {
		name := show(item)
		if members, ok := item.(map[string]value); ok {
			name = show(cmp.Or(members["name"], members["issuer"]))
		}
		if foldsCase {
			name = address.Fold(name)
		}
		// Two providers without a name may share an issuer.
		if other, taken := named[name]; taken && particulars(other) != "" {
			name = show(item)
		}
		named[name] = item
	}
	return named
}

// particulars is empty for an item that is no more than its name.
func particulars(item value) string {
	members, ok := item.(map[string]value)
	if !ok {
		return ""
	}
	var parts []string
	for _, key := range slices.Sorted(maps.Keys(members)) {
		if key != "name" {
			parts = append(parts, key+": "+show(members[key]))
		}
	}
	return " (" + strings.Join(parts, ", ") + ")"
}
