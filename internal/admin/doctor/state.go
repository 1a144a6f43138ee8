package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"kacls/internal/app/activity"
	"kacls/internal/app/backup"
	"kacls/internal/app/config"
	"kacls/internal/app/tenant"
	"kacls/internal/core/audit"
	"kacls/internal/core/limit"
	"kacls/internal/core/protocol"
	"kacls/internal/state/keyring"
)

func (e *exam) configuration(context.Context) Finding {
	onDisk, err := config.Load(e.cfg.Path)
	switch {
	case err != nil:
		return Configuration.fault("Correct the file. As it is, a reload is refused and a restart fails.", "%v", err)
	case onDisk.Digest != e.cfg.Digest:
		return Configuration.warning("Send the service SIGHUP, or restart it.", "%s has changed since the service read it", e.cfg.Path)
	}
	return Configuration.ok("%s has no mistakes", e.cfg.Path)
}

// open returns a nil deployment with a fault.
func (e *exam) open(ctx context.Context) (*tenant.Tenant, Finding) {
	const restore = "`kacls keys restore --set-aside` rebuilds the keyring from a backup."
	d, err := tenant.Open(ctx, e.cfg, quiet())
	switch {
	case errors.Is(err, keyring.ErrMirrorShut):
		return nil, Keyring.fault("Set `root_key` to the latest root key.", "%v", err)
	case errors.Is(err, tenant.ErrNoKeyring):
		return nil, Keyring.fault("Check that the configuration names the right data, and that it is mounted.", "%v", err)
	case errors.Is(err, keyring.ErrWrongRoot), errors.Is(err, fs.ErrNotExist):
		return nil, Keyring.fault("Set `root_key` to the key that encrypted the keyring. If that is lost, "+restore, "%v", err)
	case errors.Is(err, keyring.ErrDamaged), errors.Is(err, keyring.ErrOtherTenant):
		return nil, Keyring.fault(restore, "%v", err)
	case err != nil:
		return nil, Keyring.fault("Make the store and the root key reachable for the service's account.", "%v", err)
	case e.cfg.PreviousRootKey != "":
		return d, Keyring.warning("Finish changing the root key with `kacls keys reseal`, then remove `previous_root_key`.", "the keyring opens, and a second root key is still configured")
	}
	if used, latest := e.transitVersions(ctx, d.Keys.Ring()); used < latest {
		return d, Keyring.warning(fmt.Sprintf("Run `kacls keys reseal --to '%s'` before anyone raises the key's min_decryption_version.", e.cfg.RootKey),
			"the keyring opens, but needs version %d of its Transit key, which is at version %d now", used, latest)
	}
	return d, Keyring.ok("%s opens with %s; version %d is the primary", d.Store.Where(keyring.Document), e.cfg.RootKey, d.Keys.Ring().Primary().ID)
}

// inside starts the checks of what the keyring and the store hold.
func (e *exam) inside(d *tenant.Tenant, checkLog func(*tenant.Tenant) Finding) {
	e.start(AuditLog, "the store", func(context.Context) Finding { return checkLog(d) })
	e.startKeyChecks(d)
	e.start(Backups, "backup.dir", func(ctx context.Context) Finding { return e.backups(ctx, d) })
	e.start(Replicas, "the store", func(ctx context.Context) Finding { return replicas(ctx, d) })
	e.start(Blocks, "the store", func(ctx context.Context) Finding {
		all, err := d.Blocks.All(ctx)
		if err != nil {
			return Blocks.fault("Put the list back from a copy, or run `kacls block reset` and add the blocks again from the audit log. The service does not start like this.", "%v", err)
		}
		return Blocks.ok("users and resources that are blocked: %d", len(all))
	})
}

// probeLog writes a record, since a command has no other way to know that it can.
func probeLog(d *tenant.Tenant) Finding {
	if err := d.Record(audit.Record{Operation: protocol.AuditProbe}); err != nil {
		return AuditLog.fault(protocol.AuditUnavailable.Advice(), "%v", err)
	}
	return AuditLog.ok("a record was written and flushed")
}

// lastWrite is for a running service, which has written records of its own.
func lastWrite(d *tenant.Tenant) Finding {
	if err := d.Audit.Failure(); err != nil {
		return AuditLog.fault(protocol.AuditUnavailable.Advice(), "%v", err)
	}
	return AuditLog.ok("the latest record was written and flushed")
}

func (e *exam) backups(ctx context.Context, d *tenant.Tenant) Finding {
	const backUp = "Run `kacls keys backup`, and keep a copy away from this machine."
	settings, held := e.cfg.Backup, "every key version has been backed up"
	if settings.Dir != "" {
		if err := tryWriting(settings.Dir); err != nil {
			return Backups.fault("Mount the folder, or make it writable. Until then no key can be rotated.", "backup.dir cannot be written: %v", err)
		}
		if err := d.Gate.CheckMirror(ctx); err != nil {
			return Backups.warning("Make the folder readable. If another deployment writes to it, give that one its own `backup.dir`, and delete the folder kacls-mirror-* here so that this service writes it again.", "%v", err)
		}
		if ahead, _ := settings.Ahead(d.Keys.Ring()); ahead != "" {
			return Backups.warning("Merge it with `kacls keys restore`. Either an older keyring was put back, or a rotation was interrupted.", "%s has a key version that the keyring lacks", ahead)
		}
		newest, _ := settings.Current(d.Keys.Ring())
		if newest == "" {
			return Backups.warning(backUp, "%s has no backup of the newest key version", settings.Dir)
		}
		held = newest + " holds the newest key version"
	}
	versions, err := d.KeyList.Versions(ctx)
	if err != nil {
		return Backups.fault("Check the data folder or the database.", "the key versions cannot be listed: %v", err)
	}
	for _, v := range versions {
		if v.Backup == activity.NoBackup {
			return Backups.warning(backUp+" With `backup.dir` set, each rotation makes one.", "key version %d is in no backup", v.ID)
		}
	}
	identity := filepath.Join(e.cfg.Dir(), backup.IdentityFile)
	if _, err := os.Stat(identity); err == nil {
		return Backups.warning("Move it offline. With a backup it opens every file, and it is lost with this machine.", "the recovery identity is still at %s", identity)
	}
	return Backups.ok("%s", held)
}

// tryWriting tries the parent of a folder that is missing, since the first backup
// makes the folder.
func tryWriting(folder string) error {
	if _, err := os.Stat(folder); errors.Is(err, fs.ErrNotExist) {
		folder = filepath.Dir(folder)
	}
	trial, err := os.CreateTemp(folder, ".doctor-*")
	if err != nil {
		return err
	}
	return errors.Join(trial.Close(), os.Remove(trial.Name()))
}

func (e *exam) startFreeSpace() {
	if e.cfg.DataDir == "" {
		return
	}
	log := tenant.AuditFolder(e.cfg)
	folder := log.Dir
	e.start(FreeSpace, folder, func(context.Context) Finding {
		space, err := log.Space()
		if err != nil {
			return FreeSpace.warning("Watch the free space by other means.", "not measured at %s: %v", folder, err)
		}
		return judgeSpace(folder, space)
	})
}

func judgeSpace(folder string, space limit.Space) Finding {
	const (
		fix     = "Free or add space, or set `audit.retention`. When the disk is full, every request is refused."
		message = "%s has %d MiB free"
	)
	switch mib := space.Free >> 20; {
	case mib < 64:
		return FreeSpace.fault(fix, message, folder, mib)
	case mib < 1024:
		return FreeSpace.warning(fix, message, folder, mib)
	case space.Low():
		return FreeSpace.warning(fix, message+", under a tenth of its disk, so the callers who cause the most records get 429", folder, mib)
	default:
		return FreeSpace.ok(message, folder, mib)
	}
}
