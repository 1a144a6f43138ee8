package state

import (
	"fmt"
	"slices"

	"kacls/internal/core/audit"
	"kacls/internal/core/protocol"
)

// permitted says what each operation may change. The gate refuses any other kind of
// change, so nothing happens as a side effect. No operation may lose a key.
var permitted = map[protocol.Operation][]audit.ChangeKind{
	protocol.KeysInit:          {KeyAdded, PrimaryMoved, SigningKeyChanged, AuditKeyAdded},
	protocol.KeysRotate:        {KeyAdded, PrimaryMoved, PrimaryLeftDevice},
	protocol.KeysStage:         {KeyAdded},
	protocol.KeysDisable:       {KeyDisabled},
	protocol.KeysEnable:        {KeyEnabled},
	protocol.KeysDestroy:       {KeyDestroyed},
	protocol.KeysRelocate:      {KeyRelocated},
	protocol.KeysReseal:        {RootKeyChanged},
	protocol.KeysRotateSigning: {SigningKeyChanged},
	protocol.KeysRotateAudit:   {AuditKeyAdded, AuditKeyRetired, GrantEnded},
	protocol.UpgradeFinish:     {FormatRaised},

	// A restore brings keys back and may disable some. It cannot enable or destroy one,
	// retire an audit key, take the primary out of its device or leave none.
	protocol.KeysRestore: {
		KeyAdded, KeyDisabled, KeyRelocated, PrimaryMoved, SigningKeyChanged, AuditKeyAdded, MailCAAdded,
	},

	protocol.GmailCAInit:    {MailCAAdded},
	protocol.GmailCARenew:   {MailCAAdded},
	protocol.GmailCARestore: {CertificateRevoked},
	protocol.GmailRevoke:    {CertificateRevoked},

	protocol.BlockAdd:    {BlockAdded},
	protocol.BlockRemove: {BlockLifted},

	protocol.TakeoutRequest: {GrantRequested},
	protocol.TakeoutApprove: {GrantApproved},
	protocol.TakeoutEnd:     {GrantEnded},

	protocol.ConfigChanged: {SettingChanged},

	// Of another deployment, we take the keys and hold the rest.
	protocol.StateForked: {KeyAdded, ForkHeld},
	protocol.ForkDismiss: {ForkDismissed},
}

// putsBack reports whether op only merges copies of this service's own state. Each
// change that it makes has passed the gate before, so it may be of any kind.
func putsBack(op protocol.Operation) bool {
	return op == protocol.StateHealed || op == protocol.DatabaseImport
}

func checkInvariants(act *Act, difference Difference) error {
	for _, change := range difference {
		if !act.permits(change) {
			return &Forbidden{Change: change}
		}
	}
	return nil
}

func (act *Act) permits(change audit.Change) bool {
	op := act.Record.Operation
	if change.Kind == KeyLost {
		return false
	}
	if putsBack(op) {
		return true
	}
	if !slices.Contains(permitted[op], change.Kind) {
		return false
	}
	needsNaming := change.Widens || change.Kind == KeyDestroyed
	if needsNaming && act.Subjects != nil {
		return slices.Contains(act.Subjects, change.Subject)
	}
	return true
}

// Forbidden is the gate's refusal of a change that its author did not ask for.
type Forbidden struct{ Change audit.Change }

func (f *Forbidden) Error() string {
	return fmt.Sprintf("nothing was changed, because this would have been a side effect: %s", f.Change.Text)
}
