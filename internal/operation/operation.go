// Package operation names what the service does, as routes, perimeter rules
// and audit records spell it.
package operation

// Name is a method of Google's protocol, or an act of an operator or of the
// service itself. The latter have a dot in their name.
type Name string

// The methods of Google's protocol that handle keys.
const (
	Wrap                        Name = "wrap"
	Unwrap                      Name = "unwrap"
	Delegate                    Name = "delegate"
	Digest                      Name = "digest"
	Rewrap                      Name = "rewrap"
	PrivilegedWrap              Name = "privilegedwrap"
	PrivilegedUnwrap            Name = "privilegedunwrap"
	PrivateKeySign              Name = "privatekeysign"
	PrivateKeyDecrypt           Name = "privatekeydecrypt"
	PrivilegedPrivateKeyDecrypt Name = "privilegedprivatekeydecrypt"
	WrapPrivateKey              Name = "wrapprivatekey"
)

// Acts that appear in the audit log alone.
const (
	KeysInit          Name = "keys.init"
	KeysRotateSigning Name = "keys.rotate_signing"
	GmailWrap         Name = "gmail.wrap"
	GmailRewrap       Name = "gmail.rewrap"
	GmailUpload       Name = "gmail.upload"
	ServiceStart      Name = "service.start"
	ServiceStop       Name = "service.stop"
	AuditSuppressed   Name = "audit.suppressed"
)

// Methods lists the methods that a perimeter rule can name.
func Methods() []Name {
	return []Name{
		Wrap, Unwrap, Delegate, Digest, Rewrap, PrivilegedWrap, PrivilegedUnwrap,
		PrivateKeySign, PrivateKeyDecrypt, PrivilegedPrivateKeyDecrypt, WrapPrivateKey,
	}
}
