package audit

import (
	"bytes"
	"maps"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// maxClaims bounds the bytes that one token's values add to a record. It also
// keeps their nesting within what a JSON parser takes.
const maxClaims = 16 << 10

// Claims are what a record keeps of the two tokens, so that other rules can be
// tried on the request later.
type Claims struct {
	Authn TokenClaims `json:"authn,omitzero"`
	Authz TokenClaims `json:"authz,omitzero"`
}

// TokenClaims are some claims of one verified token. Of a claim that is in
// neither Values nor Absent nothing is known, unless Complete is set.
type TokenClaims struct {
	// Values is a JSON object, or nil. Few readers of the log need it parsed.
	Values jsontext.Value `json:"values,omitzero"`
	// Absent lists claims that the token did not have.
	Absent []string `json:"absent,omitzero"`
	// Complete means that the token had no claim but those in Values.
	Complete bool `json:"complete,omitzero"`
}

// PickClaims keeps the named claims of a token, and with all the rest as well.
// A nil token is one that the method does not take.
func PickClaims(token map[string]any, names []string, all bool) TokenClaims {
	if token == nil {
		return TokenClaims{}
	}
	picked := TokenClaims{Complete: all}
	wanted := slices.Clone(names)
	if all {
		for _, name := range slices.Sorted(maps.Keys(token)) {
			if !slices.Contains(names, name) {
				wanted = append(wanted, name)
			}
		}
	}
	var members [][]byte
	size := 0
	for _, name := range wanted {
		value, present := token[name]
		if !present {
			picked.Absent = append(picked.Absent, name)
			continue
		}
		member, err := encodeMember(name, value)
		newSize := size + len(",") + len(member)
		if err != nil || newSize > maxClaims || holdsCredential(member) {
			// It is left out whole: half a list of groups would be taken for all of it.
			picked.Complete = false
			continue
		}
		members = append(members, member)
		size = newSize
	}
	if members != nil {
		picked.Values = slices.Concat([]byte("{"), bytes.Join(members, []byte(",")), []byte("}"))
	}
	return picked
}

// encodeMember returns "name":value.
func encodeMember(name string, value any) ([]byte, error) {
	quoted, err := jsontext.AppendQuote(nil, name)
	if err != nil {
		return nil, err
	}
	text, err := json.Marshal(value)
	if err != nil {
		return nil, err
	}
	return EscapeInvisible(slices.Concat(quoted, []byte(":"), text)), nil
}

// holdsCredential finds the tokens that some providers put inside their own: a
// JWT by how it begins, and others by the names that OAuth gives them.
func holdsCredential(member []byte) bool {
	return bytes.Contains(member, []byte(`"eyJ`)) || bytes.Contains(member, []byte(`_token":`))
}

// Decode returns the values with the types that they had in the token.
func (c TokenClaims) Decode() (values map[string]any, err error) {
	if c.Values != nil {
		err = json.Unmarshal(c.Values, &values)
	}
	return values, err
}
