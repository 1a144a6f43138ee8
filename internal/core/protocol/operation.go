package protocol

import "strings"

// Operation is a method of Google's protocol, or an act of an operator or of the
// service itself. The latter have a dot in their name.
type Operation string

// The methods of Google's protocol that handle keys.
const (
	Wrap                        Operation = "wrap"
	Unwrap                      Operation = "unwrap"
	Delegate                    Operation = "delegate"
	Digest                      Operation = "digest"
	Rewrap                      Operation = "rewrap"
	PrivilegedWrap              Operation = "privilegedwrap"
	PrivilegedUnwrap            Operation = "privilegedunwrap"
	PrivateKeySign              Operation = "privatekeysign"
	PrivateKeyDecrypt           Operation = "privatekeydecrypt"
	PrivilegedPrivateKeyDecrypt Operation = "privilegedprivatekeydecrypt"
	WrapPrivateKey              Operation = "wrapprivatekey"
)

// Acts that appear in the audit log alone.
const (
	KeysInit          Operation = "keys.init"
	KeysRotateSigning Operation = "keys.rotate_signing"
	GmailWrap         Operation = "gmail.wrap"
	GmailRewrap       Operation = "gmail.rewrap"
	GmailUpload       Operation = "gmail.upload"
	GmailCAInit       Operation = "gmail.ca_init"
	GmailCARenew      Operation = "gmail.ca_renew"
	GmailCARestore    Operation = "gmail.ca_restore"
	GmailIssue        Operation = "gmail.issue"
	GmailRequest      Operation = "gmail.request"
	GmailRevoke       Operation = "gmail.revoke"
	GmailDisable      Operation = "gmail.disable"
	KeysRotate        Operation = "keys.rotate"
	KeysDisable       Operation = "keys.disable"
	KeysEnable        Operation = "keys.enable"
	KeysDestroy       Operation = "keys.destroy"
	KeysReseal        Operation = "keys.reseal"
	KeysStage         Operation = "keys.stage"
	KeysRelocate      Operation = "keys.relocate"
	KeysRotateAudit   Operation = "keys.rotate_audit"
	StateHealed       Operation = "state.healed"
	KeysBackup        Operation = "keys.backup"
	KeysRestore       Operation = "keys.restore"
	BlockAdd          Operation = "block.add"
	BlockRemove       Operation = "block.remove"
	BlockReset        Operation = "block.reset"
	TakeoutRequest    Operation = "takeout.request"
	TakeoutApprove    Operation = "takeout.approve"
	TakeoutEnd        Operation = "takeout.end"
	AuditPrune        Operation = "audit.prune"
	AuditExtract      Operation = "audit.extract"
	AuditProbe        Operation = "audit.probe"
	AuditResumed      Operation = "audit.resumed"
	ServiceReload     Operation = "service.reload"
	DatabaseImport    Operation = "database.import"
	ConsoleSignIn     Operation = "console.sign_in"
	ConsoleExport     Operation = "console.export"
	ServiceStart      Operation = "service.start"
	ServiceStop       Operation = "service.stop"
	AuditSuppressed   Operation = "audit.suppressed"
	LimitMet          Operation = "limit.met"
	ServiceTrouble    Operation = "service.trouble"
	ChangeBegun       Operation = "change.begun"
	ConfigChanged     Operation = "config.changed"
	StateForked       Operation = "state.forked"
	ForkDismiss       Operation = "fork.dismiss"
	UpgradeFinish     Operation = "upgrade.finish"
)

// Methods lists the methods that a perimeter rule can name.
func Methods() []Operation {
	return []Operation{
		Wrap, Unwrap, Delegate, Digest, Rewrap, PrivilegedWrap, PrivilegedUnwrap,
		PrivateKeySign, PrivateKeyDecrypt, PrivilegedPrivateKeyDecrypt, WrapPrivateKey,
	}
}

// Privileged lists the methods that no token of Google's guards.
func Privileged() []Operation {
	return []Operation{PrivilegedWrap, PrivilegedUnwrap, PrivilegedPrivateKeyDecrypt, WrapPrivateKey}
}

// IsMethod reports whether op is a method of Google's protocol.
func (op Operation) IsMethod() bool { return !strings.Contains(string(op), ".") }

// Operations lists the methods and the acts.
func Operations() []Operation {
	return append(Methods(),
		KeysInit, KeysRotateSigning, GmailWrap, GmailRewrap, GmailUpload, KeysRotate,
		KeysDisable, KeysEnable, KeysDestroy, KeysReseal, KeysBackup, KeysRestore,
		KeysStage, KeysRelocate, KeysRotateAudit, StateHealed,
		GmailCAInit, GmailCARenew, GmailCARestore, GmailIssue, GmailRequest, GmailRevoke, GmailDisable,
		BlockAdd, BlockRemove, BlockReset, TakeoutRequest, TakeoutApprove, TakeoutEnd, AuditPrune,
		AuditExtract, LimitMet, ServiceTrouble, AuditProbe, ConsoleSignIn, ConsoleExport,
		AuditResumed, DatabaseImport, ServiceReload, ServiceStart, ServiceStop, AuditSuppressed,
		ChangeBegun, ConfigChanged, StateForked, ForkDismiss, UpgradeFinish,
	)
}
