package audit

import (
	"reflect"
	"strings"
	"testing"

	"github.com/go-json-experiment/json"
)

func parseClaims(t *testing.T, text string) (claims map[string]any) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &claims); err != nil {
		t.Fatal(err)
	}
	return claims
}

func TestPickClaims(t *testing.T) {
	const depth = 9998
	for name, c := range map[string]struct {
		token, names string
		all          bool
		want         string
	}{
		"nothing wanted":     {`{"a":1}`, "", false, `{}`},
		"no token":           {`null`, "a", true, `{}`},
		"null is not absent": {`{"a":null,"b":[1.5,"x"],"d":1}`, "a b c", false, `{"values":{"a":null,"b":[1.5,"x"]},"absent":["c"]}`},
		"all":                {`{"b":true,"a":1,"z":2}`, "c z", true, `{"values":{"z":2,"a":1,"b":true},"absent":["c"],"complete":true}`},
		"too long":           {`{"a":"` + strings.Repeat("\u007f", 3000) + `","b":1}`, "a", true, `{"values":{"b":1}}`},
		"too deep":           {`{"a":` + strings.Repeat("[", depth) + strings.Repeat("]", depth) + `}`, "a", false, `{}`},
		"credentials":        {`{"a":["eyJh.eyJp.c2ln"],"access_token":"x","b":1,"_claim_sources":{"src1":{"access_token":"x"}}}`, "a", true, `{"values":{"b":1}}`},
	} {
		got, err := json.Marshal(PickClaims(parseClaims(t, c.token), strings.Fields(c.names), c.all))
		if err != nil || string(got) != c.want {
			t.Errorf("%s: got %.200s, %v, want %s", name, got, err, c.want)
		}
	}
}

func TestClaimsOfAnyLengthComeBack(t *testing.T) {
	for length := range 300 {
		token := map[string]any{"a": strings.Repeat("x", length)}
		if got, err := PickClaims(token, nil, true).Decode(); err != nil || !reflect.DeepEqual(got, token) {
			t.Fatalf("%v comes back as %v, %v", token, got, err)
		}
	}
}
