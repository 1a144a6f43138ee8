package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"kacls/internal/app/backup"
	"kacls/internal/app/install"
	"kacls/internal/app/tenant"
	"kacls/internal/backend/custodian/locate"
	"kacls/internal/base/terminal"
	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/state/keyring"
)

func keysRecoveryIdentityCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "recovery-identity FILE",
		Short: "Make the key pair that encrypts and decrypts backups",
		Args:  exactly("the FILE to create"),
		RunE: func(cmd *cobra.Command, args []string) error {
			recipient, err := backup.CreateIdentity(args[0])
			if err == nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "Wrote %s. With a backup it opens every file: keep it offline. Its public key, for backup.recipients, is:\n", args[0])
				fmt.Fprintln(cmd.OutOrStdout(), recipient)
			}
			return err
		},
	}
}

func keysBackupCommand(g *globals) *cobra.Command {
	var (
		output string
		texts  []string
	)
	cmd := &cobra.Command{
		Use:   "backup",
		Short: "Write an encrypted backup of the keyring",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) (err error) {
			recipients := make([]backup.Recipient, len(texts))
			for i, text := range texts {
				if recipients[i], err = backup.ParseRecipient(text); err != nil {
					return fmt.Errorf("--recipient: %w", err)
				}
			}
			path, err := d.KeyOps.Backup(cmd.Context(), output, recipients)
			if err == nil {
				reportBackup(cmd.OutOrStdout(), path)
			}
			return err
		}),
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "the `FILE` to create (default: one in backup.dir)")
	cmd.Flags().StringArrayVarP(&texts, "recipient", "r", nil, "the public key (age1...) of a `RECIPIENT` who can decrypt it; repeat for several (default: backup.recipients)")
	return cmd
}

func identityFlag(cmd *cobra.Command) *string {
	path := cmd.Flags().StringP("identity", "i", "", "the `FILE` with the recovery identity (a private age key)")
	cobra.CheckErr(cmd.MarkFlagRequired("identity"))
	return path
}

func keysRestoreCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore BACKUP...",
		Short: "Merge backups into the keyring, or rebuild a lost one",
		Args: func(cmd *cobra.Command, args []string) error {
			return exactly("one or more BACKUP files")(cmd, args[:min(len(args), 1)])
		},
	}
	identity := identityFlag(cmd)
	var o install.RestoreOptions
	cmd.Flags().BoolVar(&o.SetAside, "set-aside", false, "if the stored keyring does not open, keep it under another name and restore in its place")
	cmd.Flags().BoolVar(&o.SameService, "same-service", false, "the backups are this service's own, although they name another url or none")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// One that is damaged must not keep the keys of the others out.
		var unread error
		err := g.installing(func(cmd *cobra.Command, _ []string, site install.Site) error {
			var saved []*keyring.Ring
			saved, unread = readBackups(args, *identity)
			if saved == nil {
				return nil
			}
			restored, err := site.Restore(cmd.Context(), saved, o)
			if err == nil {
				reportRestored(cmd.OutOrStdout(), restored)
			}
			for _, note := range restored.Notes {
				fmt.Fprintln(cmd.OutOrStdout(), terminal.Text(note))
			}
			return err
		})(cmd, args)
		return errors.Join(err, unread)
	}
	return cmd
}

func readBackups(paths []string, identity string) (saved []*keyring.Ring, unread error) {
	for _, path := range paths {
		ring, err := backup.Read(path, identity)
		if err != nil {
			unread = errors.Join(unread, err)
			continue
		}
		saved = append(saved, ring)
	}
	return saved, unread
}

func reportRestored(out io.Writer, r install.Restored) {
	reportRootKey(out, r.RootKeyFile)
	if r.SetAside != "" {
		fmt.Fprintln(out, "The keyring that did not open is kept as", r.SetAside)
	}
	added, revived, twinned := gainedVersions(r.Before, r.After)
	if len(added) > 0 {
		fmt.Fprintf(out, "Restored the key versions %v.\n", added)
	}
	if len(revived) > 0 {
		fmt.Fprintf(out, "The destroyed versions %v are back, and disabled.\n", revived)
	}
	if len(twinned) > 0 {
		fmt.Fprintf(out, "A backup had other keys under the ids %v. Those versions now have both keys, and each opens its own files.\n", twinned)
	}
	printDifference(out, r.Difference)
	fmt.Fprintf(out, "%s holds every key that was read. Version %d is the primary.\n", r.Keyring, r.After.Primary().ID)
	switch {
	case r.Rebuilt():
		fmt.Fprintln(out, "Any version made after the latest of these backups is missing. If there is a later one, restore that too.")
	case r.BackupFailure != nil:
		fmt.Fprintf(out, "No backup holds the merged keyring yet; run `kacls keys backup` once this is fixed: %v\n", r.BackupFailure)
	case r.Gained():
		reportBackup(out, r.Backup)
	}
}

// gainedVersions returns those that are new, those that were destroyed, and those that now have more.
func gainedVersions(before, after *keyring.Ring) (added, revived, twinned []envelope.VersionID) {
	for _, v := range after.Versions {
		old, _ := before.Version(v.ID)
		switch {
		case len(v.Keys()) <= len(old.Keys()):
		case old.ID == 0:
			added = append(added, v.ID)
		case old.State == keyring.Destroyed:
			revived = append(revived, v.ID)
		default:
			twinned = append(twinned, v.ID)
		}
	}
	return added, revived, twinned
}

// untilHangUp lets a command remove a part of a plaintext when its terminal
// closes. Under nohup, the command goes on.
func untilHangUp(ctx context.Context) (context.Context, context.CancelFunc) {
	if signal.Ignored(syscall.SIGHUP) {
		return context.WithCancel(ctx)
	}
	return signal.NotifyContext(ctx, syscall.SIGHUP)
}

func recoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover [WRAPPED_KEY]",
		Short: "Unwrap keys or decrypt a Drive file offline, from a backup",
		Args:  cobra.MaximumNArgs(1),
	}
	identity := identityFlag(cmd)
	path := cmd.Flags().StringP("backup", "b", "", "the backup `FILE`")
	cobra.CheckErr(cmd.MarkFlagRequired("backup"))
	residents := cmd.Flags().StringArray("resident", nil, "the new `URI` of a key in an HSM or KMS, if the one in the backup no longer works")
	input := cmd.Flags().String("input", "", "read wrapped keys from `FILE`")
	encrypted := cmd.Flags().String("decrypt", "", "decrypt this Drive `FILE` with the wrapped key")
	output := cmd.Flags().StringP("output", "o", "", "the `FILE` to create with the decrypted content")
	cmd.MarkFlagsRequiredTogether("decrypt", "output")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ring, err := backup.Read(*path, *identity)
		if err != nil {
			return err
		}
		keys := keyring.Offline(ring, locate.Locator{}.Open)
		defer keys.Close()
		for _, uri := range *residents {
			if err := keys.Redirect(cmd.Context(), custody.URI(uri)); err != nil {
				return fmt.Errorf("--resident: %w", err)
			}
		}
		in, decrypt := cmd.InOrStdin(), cmd.Flags().Changed("decrypt")
		switch {
		case decrypt && len(args) == 0:
			return errors.New("--decrypt takes the file's wrapped key as an argument")
		case len(args) == 1 && *input != "":
			return errors.New("give a wrapped key or --input, not both")
		case len(args) == 1:
			recovered, err := backup.Recover(cmd.Context(), keys, args[0])
			if err != nil {
				return err
			}
			if decrypt {
				ctx, stop := untilHangUp(cmd.Context())
				defer stop()
				return recovered.DecryptFile(ctx, *encrypted, *output)
			}
			return recovered.Write(cmd.OutOrStdout())
		case *input != "":
			f, err := os.Open(*input)
			if err != nil {
				return err
			}
			defer f.Close()
			in = f
		case terminal.Is(in):
			return errors.New("give a wrapped key, --input FILE, or lines on standard input")
		}
		progress := newProgress(cmd, "keys", true)
		defer progress.Done()
		return backup.RecoverLines(cmd.Context(), keys, in, cmd.OutOrStdout(), progress.Step)
	}
	return cmd
}
