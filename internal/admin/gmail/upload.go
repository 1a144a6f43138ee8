package gmail

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"time"

	"kacls/internal/admin/gmail/api"
	"kacls/internal/admin/gmail/smime"
	"kacls/internal/app/mailca"
	"kacls/internal/base/address"
	"kacls/internal/core/envelope"
	"kacls/internal/core/protocol"
)

// UploadOptions are the flags of `kacls gmail upload`.
type UploadOptions struct {
	Folder string
	Access
	DryRun bool
	// ReplaceIdentity lets an identity be moved from other key pairs.
	ReplaceIdentity bool
}

// Upload gives Gmail whatever it lacks of the keys under a folder.
func (b Batch) Upload(ctx context.Context, o UploadOptions) error {
	client, err := b.connect(o.Access)
	if err != nil {
		return err
	}
	authority, err := b.Tenant.MailCA.Read(ctx)
	if err != nil {
		return err
	}
	paths, err := b.wrapFiles(o.Folder, "")
	if err != nil {
		return err
	}
	var entries []mailca.Entry
	keys, failed := map[address.Email][]*userKey{}, map[address.Email]bool{}
	err = each(ctx, b.Report, "checking", paths, itself, func(path string) error {
		k, err := b.loadForUpload(ctx, path)
		if err == nil {
			keys[k.user], entries = append(keys[k.user], k), append(entries, k.entry())
		} else {
			failed[address.Email(address.Fold(stem(filepath.Base(path))))] = true
		}
		return err
	})
	if err == nil && !o.DryRun {
		// So that whatever Gmail has can be listed and revoked.
		err = b.note(ctx, entries)
	}
	if err != nil {
		return err
	}
	err = b.eachMailbox(ctx, "uploading", slices.Sorted(maps.Keys(keys)), func(user address.Email) error {
		return (&upload{b, o, authority, user, client.Mailbox(ctx, user), failed[user]}).run(ctx, keys[user])
	})
	return cmp.Or(err, b.Report.result())
}

// loadForUpload refuses what Gmail would take and the service then could not
// use: a key pair cannot be deleted for 30 days.
func (b Batch) loadForUpload(ctx context.Context, path string) (*userKey, error) {
	k, err := b.load(ctx, path)
	if err != nil {
		return nil, err
	}
	if k.chain == nil {
		return nil, fmt.Errorf("there is no %s beside it", stem(path)+chainExtension)
	}
	if url := b.Tenant.Config.URL; !url.Is(k.file.URL) {
		return nil, fmt.Errorf("kacls_url is %q, and the service is at %s; run `kacls gmail rewrap`", k.file.URL, url)
	}
	if err := k.chain.Check(time.Now()); err != nil && !errors.Is(err, smime.ErrExpired) {
		return nil, err
	}
	return k, k.checkOwner()
}

// upload is the work for one user.
type upload struct {
	Batch
	UploadOptions
	authority mailca.Authority
	user      address.Email
	mailbox   *api.Mailbox
	// incomplete says that a key is missing, so that the identity might get
	// the wrong one.
	incomplete bool
}

// installed is a key that Gmail has, or in a dry run would have.
type installed struct {
	*userKey
	id string
}

// standing is what a key is good for.
type standing int

const (
	current    standing = iota // new mail
	superseded                 // old mail, as there are newer keys
	invalid                    // old mail, as it is expired or revoked
)

func (u *upload) run(ctx context.Context, keys []*userKey) error {
	slices.SortStableFunc(keys, newestFirst)
	var signing, encryption *installed
	for _, k := range keys {
		signs, encrypts := signing == nil && k.chain.Signs(), encryption == nil && k.chain.Encrypts()
		use := superseded
		if errors.Is(k.chain.Check(time.Now()), smime.ErrExpired) || u.authority.IsRevoked(k.entry()) {
			use = invalid
		} else if signs || encrypts {
			use = current
		}
		pair, err := u.keyPair(ctx, k, use)
		switch {
		case errors.Is(err, api.ErrUnavailable), errors.As(err, new(fatal)):
			return err
		case err != nil:
			u.Report.fail(k.path, err)
			u.incomplete = u.incomplete || use == current
		case use == current && !pair.Disabled():
			in := &installed{k, pair.ID}
			if signs {
				signing = in
			}
			if encrypts {
				encryption = in
			}
		}
	}
	switch {
	case u.incomplete:
		u.Report.say(string(u.user), "identity not set, as a key failed")
	case signing == nil || encryption == nil:
		u.Report.say(string(u.user), "identity not set: that takes keys for both signing and encryption that are unexpired, enabled and not revoked")
	default:
		return u.identity(ctx, signing, encryption)
	}
	return nil
}

func (u *upload) keyPair(ctx context.Context, k *userKey, use standing) (*api.KeyPair, error) {
	wrapped := api.WrappedKey{URL: u.Tenant.Config.URL.String(), Data: k.file.Wrapped}
	pair, err := u.mailbox.KeyPair(ctx, func(p api.KeyPair) bool { return p.Holds(k.chain, wrapped) || u.wrappedAlike(ctx, p, k) })
	switch {
	case err != nil:
		return nil, err
	case pair != nil && pair.Disabled():
		u.Report.say(k.path, "already key pair %s, which stays disabled", pair.ID)
		return pair, nil
	case pair != nil:
		u.Report.say(k.path, "already key pair %s", pair.ID)
		return pair, nil
	case u.DryRun:
		u.Report.say(k.path, "would create a key pair")
		return &api.KeyPair{ID: k.path}, nil
	}
	if err := u.record(protocol.GmailUpload, k, "key pair from "+k.path); err != nil {
		return nil, err
	}
	pair, err = u.mailbox.AddKeyPair(ctx, k.chain, wrapped, use == invalid)
	// Only Gmail knows that another CA has revoked it.
	if refusal, ok := errors.AsType[*api.Refusal](err); ok && refusal.Status == http.StatusBadRequest && !refusal.Exists && use == superseded {
		u.Report.warn(k.path, "%v; it may be revoked, so it is sent again for old mail alone", err)
		pair, err = u.mailbox.AddKeyPair(ctx, k.chain, wrapped, true)
	}
	if err == nil {
		u.Report.say(k.path, "created key pair %s", pair.ID)
		return pair, nil
	}
	err = u.recordFailure(protocol.GmailUpload, u.user, err)
	if refusal, ok := errors.AsType[*api.Refusal](err); ok && refusal.Exists {
		if pair, _ = u.mailbox.KeyPair(ctx, func(p api.KeyPair) bool { return p.Certifies(k.chain.Leaf()) }); pair != nil {
			u.Report.warn(k.path, "Gmail already has this certificate as key pair %s, which keeps its own key service, key version and owners", pair.ID)
			return pair, nil
		}
	}
	return nil, err
}

// wrappedAlike recognises a key that was wrapped a second time, which gives
// other bytes with the same meaning.
func (u *upload) wrappedAlike(ctx context.Context, pair api.KeyPair, k *userKey) bool {
	if len(pair.Metadata) != 1 || !pair.Certifies(k.chain.Leaf()) || !u.Tenant.Config.URL.Is(pair.Metadata[0].Wrapped.URL) {
		return false
	}
	blob, _ := protocol.DecodeBase64(pair.Metadata[0].Wrapped.Data) // What is not base64 does not open.
	sealed, version, err := envelope.OpenPrivateKey(ctx, u.Tenant.Keys, blob)
	return err == nil && version == k.version && sealed.PKCS8.Equal(k.sealed.PKCS8) &&
		sealed.PerimeterID == k.sealed.PerimeterID && slices.Equal(sealed.Owners, k.sealed.Owners)
}

func (u *upload) identity(ctx context.Context, signing, encryption *installed) error {
	old, err := u.mailbox.Identity(ctx)
	if err != nil {
		return err
	}
	identity := api.NewIdentity(u.user, signing.id, encryption.id)
	what := fmt.Sprintf("sign with %s and encrypt with %s", signing.id, encryption.id)
	switch {
	case old != nil && *old == identity:
		u.Report.say(string(u.user), "identity already set to %s", what)
	case old != nil && !u.ReplaceIdentity:
		u.Report.say(string(u.user), "identity left with other key pairs; to move it, add --replace-identity")
	case u.DryRun:
		u.Report.say(string(u.user), "would set the identity to %s", what)
	default:
		if err := u.record(protocol.GmailUpload, encryption.userKey, "identity to "+what); err != nil {
			return err
		}
		if err := u.mailbox.SetIdentity(ctx, identity, old != nil); err != nil {
			return u.recordFailure(protocol.GmailUpload, u.user, err)
		}
		u.Report.say(string(u.user), "set the identity to %s", what)
	}
	return nil
}
