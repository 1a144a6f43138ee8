package keyring

import (
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"slices"
	"time"

	"kacls/internal/core/envelope"
	"kacls/internal/state"
)

// Subject is how a change names a key version.
func Subject(id envelope.VersionID) string { return fmt.Sprintf("version %d", id) }

// Compare returns every difference that bears on who can get a key. before may be empty.
func Compare(before, after *Ring) (d state.Difference) {
	for _, old := range before.Versions {
		v, _ := after.Version(old.ID)
		compareKeysGone(&d, old, v)
	}
	for _, v := range after.Versions {
		old, _ := before.Version(v.ID)
		for _, key := range v.Keys() {
			compareKey(&d, old, v, key)
		}
	}
	comparePrimary(&d, before.Primary(), after.Primary())
	compareSigningKeys(&d, before, after)
	compareAuditKeys(&d, before, after)
	compareMailCAs(&d, before, after)
	if before.ID == "" {
		return d
	}
	// Format 1 had no such number, and gets 1 without a move.
	if after.RootSince > max(before.RootSince, 1) {
		d.AddWidening(state.RootKeyChanged, "root key", "the keyring encrypted under a new root key")
	}
	if after.Format > before.Format {
		d.Add(state.FormatRaised, "format", "the keyring moved from format %d to format %d", before.Format, after.Format)
	}
	return d
}

// describe names one key of a version.
func (v Version) describe() string {
	if len(v.Twins) > 0 {
		return fmt.Sprintf("a key of version %d", v.ID)
	}
	return fmt.Sprintf("key version %d", v.ID)
}

func compareKeysGone(d *state.Difference, old, v Version) {
	for _, key := range old.Keys() {
		if v.holds(key) {
			continue
		}
		destroyedAt, destroyed := v.decided(destroy, key)
		since, waiting := old.decided(disable, key)
		switch {
		case !destroyed:
			d.Add(state.KeyLost, Subject(old.ID), "%s lost", old.describe())
		case waiting && !destroyedAt.Before(since.Add(DestroyAfter)):
			d.Add(state.KeyDestroyed, Subject(old.ID), "%s destroyed", old.describe())
		default:
			d.Add(state.KeyDestroyedEarly, Subject(old.ID), "%s destroyed, which this copy has not had disabled for 30 days", old.describe())
		}
	}
}

func compareKey(d *state.Difference, old, v Version, key Material) {
	subject := Subject(v.ID)
	oldKey, held := old.find(key)
	if !held && old.isDecided(destroy, key) && v.InUse(key) {
		d.AddWidening(state.KeyAdded, subject, "%s", describeNewKey(old, v, key))
		return
	}
	if !held {
		d.Add(state.KeyAdded, subject, "%s", describeNewKey(old, v, key))
		return
	}
	if !old.hasEntry(key) {
		d.AddWidening(state.KeyRelocated, subject, "%s relocated from %s to %s", v.describe(), oldKey.Resident, key.Resident)
	}
	switch {
	case v.InUse(key) && !old.InUse(oldKey):
		d.AddWidening(state.KeyEnabled, subject, "%s enabled", v.describe())
	case !v.InUse(key) && old.InUse(oldKey):
		d.Add(state.KeyDisabled, subject, "%s disabled", v.describe())
	}
}

func describeNewKey(old, v Version, key Material) string {
	text := fmt.Sprintf("key version %d added", v.ID)
	if old.State == Destroyed {
		text = fmt.Sprintf("the destroyed key version %d brought back", v.ID)
	} else if old.ID != 0 {
		text = fmt.Sprintf("another key added under version %d", v.ID)
	}
	if key.Resident != "" {
		text += fmt.Sprintf(", in %s", key.Resident)
	}
	if !v.InUse(key) {
		text += ", disabled"
	} else if v.State == Staged {
		text += ", as the next primary"
	}
	return text
}

func comparePrimary(d *state.Difference, old, v Version) {
	subject := Subject(v.ID)
	switch {
	case old.ID == v.ID && (v.ID == 0 || old.is(v.Material)):
	case v.ID == 0:
		d.Add(state.PrimaryLost, Subject(old.ID), "no primary left, so nothing can be wrapped")
	case old.ID == 0:
		d.Add(state.PrimaryMoved, subject, "key version %d made the primary", v.ID)
	case old.Resident != "" && v.Resident == "":
		d.AddWidening(state.PrimaryLeftDevice, subject, "the primary moved out of its HSM or KMS, from version %d to version %d", old.ID, v.ID)
	case old.ID == v.ID:
		d.Add(state.PrimaryMoved, subject, "the primary moved to another key of version %d", v.ID)
	default:
		d.Add(state.PrimaryMoved, subject, "the primary moved from version %d to version %d", old.ID, v.ID)
	}
}

func compareSigningKeys(d *state.Difference, before, after *Ring) {
	for _, key := range after.SigningKeys {
		i := slices.IndexFunc(before.SigningKeys, func(old SigningKey) bool { return old.ID == key.ID })
		switch {
		case i < 0:
			d.Add(state.SigningKeyChanged, key.ID, "signing key %s added", key.ID)
		case !key.Expires.Equal(before.SigningKeys[i].Expires):
			d.Add(state.SigningKeyChanged, key.ID, "signing key %s withdrawn from %s", key.ID, key.Expires.UTC().Format(time.RFC3339))
		}
	}
}

func compareAuditKeys(d *state.Difference, before, after *Ring) {
	for _, key := range after.AuditKeys {
		name := "ed25519:" + base64.StdEncoding.EncodeToString(key.Public)
		old, held := before.auditKey(key.Public)
		switch {
		case !held && !key.retired():
			d.Add(state.AuditKeyAdded, name, "audit key %s added", name)
		case held && key.retired() && !old.retired():
			d.Add(state.AuditKeyRetired, name, "audit key %s retired", name)
		}
	}
}

func compareMailCAs(d *state.Difference, before, after *Ring) {
	for _, ca := range after.MailCAs {
		if slices.ContainsFunc(before.MailCAs, func(old MailCA) bool { return old.order() == ca.order() }) {
			continue
		}
		name := fmt.Sprint("of rank ", ca.Rank)
		if certificate, err := x509.ParseCertificate(ca.Certificate); err == nil {
			name = certificate.Subject.CommonName
		}
		d.AddWidening(state.MailCAAdded, name, "the Gmail CA %q added", name)
	}
}
