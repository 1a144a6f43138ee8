package console

import (
	"maps"
	"net/http"

	"kacls/internal/base/address"
	"kacls/internal/state"
)

// signOuts counts each person's. A session holds the count at its start, so the
// next sign-out ends it on every replica, whatever their clocks say, and in any
// browser that has a copy of the cookie.
type signOuts struct {
	Counts map[address.Email]uint64 `json:"counts"`
}

// Merge implements [state.Entries].
func (s signOuts) Merge(other signOuts) signOuts {
	counts := map[address.Email]uint64{}
	maps.Copy(counts, s.Counts)
	for email, count := range other.Counts {
		counts[email] = max(counts[email], count)
	}
	return signOuts{counts}
}

func keepSignOuts(gate *state.Gate) *state.Document[signOuts] {
	return state.NewSealed(gate, state.SealedRules[signOuts]{
		Rules: state.Rules[signOuts]{Name: "sign-outs", Harmless: true},
		// Its loss can revive a cookie for half an hour at most, which is no reason to
		// lock out those who would mend the store.
		IfLost: state.BeginAnew,
	})
}

func (v *visit) countSignOuts() (uint64, error) {
	if err := v.signOuts.Sync(v.r.Context()); err != nil {
		return 0, err
	}
	return v.signOuts.Value().Counts[v.session.Email], nil
}

func (c *Console) signOut(v *visit) error {
	clearCookie(v, sessionCookie)
	err := c.signOuts.Note(v.r.Context(), func(s *signOuts) error {
		s.Counts[v.session.Email] = max(s.Counts[v.session.Email], v.session.SignOuts) + 1
		return nil
	})
	if err != nil {
		return err
	}
	return v.redirect("/signed-out")
}

func signedOut(*visit) error {
	return &problem{http.StatusOK, "You are signed out", "This applies to every browser. You may still be signed in at your identity provider."}
}
