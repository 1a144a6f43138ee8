package mailca

import (
	"context"
	"fmt"
	"slices"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/keyring"
)

// Keeper holds the stored register beside the CAs in the keyring, and changes it.
type Keeper struct {
	*state.Document[Register]
	ring func() *keyring.Ring
}

// NewKeeper reads nothing yet.
func NewKeeper(gate *state.Gate, ring func() *keyring.Ring) Keeper {
	document := state.NewSealed(gate, state.SealedRules[Register]{
		Rules: state.Rules[Register]{Name: Document, Compare: compareRegisters},
		// [Register.Covers] then shows the loss.
		IfLost: state.BeginAnew,
	})
	return Keeper{document, ring}
}

// compareRegisters leaves out the certificates that are merely listed. Each has had its
// record when it was issued or wrapped.
func compareRegisters(before, after *Register) (d state.Difference) {
	for _, e := range after.Entries {
		old, listed := before.Find(e)
		wasRevoked := listed && !old.Revoked.IsZero()
		if e.Revoked.IsZero() || wasRevoked {
			continue
		}
		whose := ""
		if e.User != "" {
			whose = " of " + string(e.User)
		}
		d.Add(state.CertificateRevoked, string(e.Serial), "certificate %s%s revoked", e.Serial, whose)
	}
	return d
}

// Known returns the CA as it was last read.
func (k Keeper) Known() (a Authority, err error) {
	if register := k.Value(); register != nil {
		a.Register = *register
	}
	a.Issuers, err = Issuers(k.ring().MailCAs)
	return a, err
}

// Read is [Keeper.Known] after a look at the store.
func (k Keeper) Read(ctx context.Context) (Authority, error) {
	// The keyring first: a CA is in the register before it is in the keyring, so
	// in this order a new one cannot pass for one whose register is lost.
	issuers, err := Issuers(k.ring().MailCAs)
	if err != nil {
		return Authority{}, err
	}
	if err := k.Sync(ctx); err != nil {
		return Authority{}, fmt.Errorf("reading the list of users' certificates: %w", err)
	}
	return Authority{Issuers: issuers, Register: *k.Value()}, nil
}

// Cover notes that the register has every revocation of a CA that is about to be stored.
func (k Keeper) Cover(ctx context.Context, id ID) error {
	return k.add(ctx, audit.Record{}, Register{Covers: []ID{id}})
}

// List adds users' certificates to the register.
func (k Keeper) List(ctx context.Context, entries []Entry) error {
	a, err := k.Read(ctx)
	if err != nil {
		return err
	}
	entries = slices.DeleteFunc(slices.Clone(entries), func(e Entry) bool {
		known, found := a.Find(e)
		return found && known.User != ""
	})
	if len(entries) == 0 {
		return nil
	}
	return k.add(ctx, audit.Record{}, Register{Entries: entries})
}

// Revoke puts a certificate on its issuer's CRL.
func (k Keeper) Revoke(ctx context.Context, e Entry, reason Reason) error {
	e.Revoked = state.Now()
	e.Reason = reason
	record := audit.Record{
		Operation: protocol.GmailRevoke,
		User:      e.User,
		Reason:    reason.String(),
		Detail:    "serial " + string(e.Serial),
	}
	return k.add(ctx, record, Register{Entries: []Entry{e}})
}

// Restore takes in what certificates and CRLs have shown.
func (k Keeper) Restore(ctx context.Context, found Register, note string) error {
	return k.add(ctx, audit.Record{Operation: protocol.GmailCARestore, Detail: note}, found)
}

func (k Keeper) add(ctx context.Context, record audit.Record, more Register) error {
	_, err := k.Change(ctx, state.Proposal[Register]{
		Act: state.Act{Record: record},
		Edit: func(r *Register, _ *audit.Record) error {
			*r = r.Merge(more)
			return nil
		},
	})
	return err
}
