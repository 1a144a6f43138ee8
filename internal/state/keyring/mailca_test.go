package keyring_test

import (
	"testing"
	"time"

	"kacls/internal/state"
	"kacls/internal/state/keyring"
	"kacls/internal/testkit"
)

func TestNoMailCAIsLostInAMerge(t *testing.T) {
	t.Parallel()
	a, err := keyring.New(time.Now())
	testkit.Check(t, err)
	b := a.Merge(a)
	a.MailCAs = []keyring.MailCA{{Rank: 9, Certificate: []byte("1")}, {Rank: 10, Certificate: []byte("3")}}
	b.MailCAs = []keyring.MailCA{{Rank: 9, Certificate: []byte("1")}, {Rank: 10, Certificate: []byte("2")}}
	restored := a.Merge(a)
	if !restore(t, restored, time.Now(), b).Has(state.MailCAAdded) {
		t.Error("a restore that brings a CA asks for no new backup")
	}
	for _, merged := range []*keyring.Ring{a.Merge(b), b.Merge(a), restored} {
		got := ""
		for _, ca := range merged.MailCAs {
			got += string(ca.Certificate)
		}
		if got != "123" {
			t.Errorf("the merge has the CAs %q", got)
		}
	}
}
