package main

import (
	"bufio"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kacls/internal/app/activity"
	"kacls/internal/app/install"
	"kacls/internal/app/tenant"
	"kacls/internal/base/terminal"
	"kacls/internal/core/custody"
	"kacls/internal/core/envelope"
	"kacls/internal/state/keyring"
)

func keysCommand(g *globals) *cobra.Command {
	return group("keys", "Manage the keyring: rotate, back up, restore and retire keys",
		keysCheckCommand(g),
		withDryRun(keysInitCommand(g)),
		keysListCommand(g),
		withDryRun(keysRotateCommand(g)),
		withDryRun(keysDisableCommand(g)),
		withDryRun(keysEnableCommand(g)),
		withDryRun(keysDestroyCommand(g)),
		withDryRun(keysResealCommand(g)),
		withDryRun(keysRelocateCommand(g)),
		withDryRun(keysRotateSigningCommand(g)),
		withDryRun(keysRotateAuditCommand(g)),
		keysRecoveryIdentityCommand(),
		withDryRun(keysBackupCommand(g)),
		withDryRun(keysRestoreCommand(g)),
	)
}

func keysInitCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "init",
		Short: "Create the keyring of a new service",
		Args:  cobra.NoArgs,
		RunE: g.installing(func(cmd *cobra.Command, _ []string, site install.Site) error {
			created, err := site.Create(cmd.Context())
			if err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			reportRootKey(out, created.RootKeyFile)
			fmt.Fprintln(out, "Created the keyring", created.Keyring)
			reportBackup(out, created.Backup)
			return nil
		}),
	}
}

func reportRootKey(out io.Writer, file string) {
	if file != "" {
		fmt.Fprintln(out, "Created the root key", file)
	}
}

func reportBackup(out io.Writer, path string) {
	if path == "" {
		fmt.Fprintln(out, "Back up the keyring now with `kacls keys backup`: if it is lost, no encrypted file opens again.")
	} else {
		fmt.Fprintf(out, "Wrote the backup %s. Keep a copy away from this machine.\n", path)
	}
}

func keysListCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the key versions", Args: cobra.NoArgs}
	asJSON := jsonFlag(cmd)
	cmd.RunE = g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
		versions, err := d.KeyList.Versions(cmd.Context())
		if err != nil {
			return err
		}
		defer printNotes(cmd, versions[0].Notes(), 0, 0)
		if *asJSON {
			return printJSON(cmd, versions)
		}
		table := terminal.NewTable(cmd.OutOrStdout(), "ID", "STATE", "CREATED", "LAST USED", "DOCUMENTS", "BACKUP")
		for _, v := range versions {
			backup := terminal.Time(v.BackedUp)
			if v.Backup == activity.NoBackup {
				backup = "NO BACKUP: run `kacls keys backup`"
			}
			if v.Resident != "" {
				backup += "; IN AN HSM OR KMS, so back up the key there: " + string(v.Resident)
			} else if v.State == keyring.Destroyed {
				backup = ""
			}
			state := string(v.State)
			if v.DisabledKeys > 0 {
				state += fmt.Sprintf(" (%s disabled)", terminal.Count(v.DisabledKeys, "further key"))
			}
			if err := table.Row(fmt.Sprint(v.ID), state, terminal.Time(v.Created), terminal.Time(v.LastUsed), v.HowMany(), backup); err != nil {
				return err
			}
		}
		return table.Flush()
	})
	return cmd
}

func keysRotateCommand(g *globals) *cobra.Command {
	var resident string
	cmd := &cobra.Command{
		Use:   "rotate",
		Short: "Add a key version and make it the primary",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			out, before := cmd.OutOrStdout(), d.Keys.Ring().Primary()
			rotated, err := d.KeyOps.Rotate(cmd.Context(), custody.URI(resident))
			if err != nil {
				return err
			}
			fmt.Fprintf(out, "Key version %d is now the primary.\n", rotated.Version)
			if resident != "" {
				fmt.Fprintln(out, "Its key stays in the HSM or KMS. Back it up there: a backup of the keyring holds only its URI.")
			} else if before.Resident != "" {
				fmt.Fprintln(out, "Its key is stored in the keyring, but the previous primary's stays in an HSM or KMS. To go on using one, rotate again with --resident.")
			}
			reportBackup(out, rotated.Backup)
			return nil
		}),
	}
	cmd.Flags().StringVar(&resident, "resident", "", "use the key at `URI`, which never leaves its HSM or KMS")
	return cmd
}

// versionCommand makes a command that takes the id of one key version.
func versionCommand(g *globals, name, short string, run func(*cobra.Command, *tenant.Tenant, envelope.VersionID) error) *cobra.Command {
	return &cobra.Command{
		Use: name + " ID", Short: short, Args: exactly("the ID of a key version"),
		RunE: g.deployed(func(cmd *cobra.Command, args []string, d *tenant.Tenant) error {
			id, err := strconv.ParseUint(args[0], 10, 32)
			if err != nil {
				return fmt.Errorf("%q is not the id of a key version; write a number from `kacls keys list`", args[0])
			}
			if err := run(cmd, d, envelope.VersionID(id)); err != nil {
				return err
			}
			if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
				shown, err := d.KeyList.Version(cmd.Context(), envelope.VersionID(id))
				if err != nil {
					return fmt.Errorf("the change is made, but its result cannot be shown: %w", err)
				}
				return printJSON(cmd, shown)
			}
			v, _ := d.Keys.Ring().Version(envelope.VersionID(id))
			fmt.Fprintf(cmd.OutOrStdout(), "Key version %d is %s.\n", id, v.State)
			return nil
		}),
	}
}

func keysEnableCommand(g *globals) *cobra.Command {
	return versionCommand(g, "enable", "Let a disabled key version unwrap again", func(cmd *cobra.Command, d *tenant.Tenant, id envelope.VersionID) error {
		return d.KeyOps.Enable(cmd.Context(), id)
	})
}

func keysDestroyCommand(g *globals) *cobra.Command {
	return versionCommand(g, "destroy", "Delete a key version that has been disabled for 30 days", func(cmd *cobra.Command, d *tenant.Tenant, id envelope.VersionID) error {
		return d.KeyOps.Destroy(cmd.Context(), id, func() error {
			phrase := fmt.Sprintf("destroy %d", id)
			fmt.Fprintf(cmd.OutOrStdout(), "Nothing wrapped under key version %d will open again.\n"+
				"Old backups and set-aside copies still hold it, and a key in an HSM or KMS stays there: delete those too if it must be gone.\nType %q to go on: ", id, phrase)
			if typedLine(cmd) != phrase {
				return fmt.Errorf("%q was not typed, so nothing was destroyed", phrase)
			}
			return nil
		})
	})
}

// typedLine returns "" at Ctrl-C, which a read alone would not notice.
func typedLine(cmd *cobra.Command) string {
	typed := make(chan string, 1)
	go func() {
		lines := bufio.NewScanner(cmd.InOrStdin())
		lines.Scan()
		typed <- strings.TrimSpace(lines.Text())
	}()
	select {
	case line := <-typed:
		return line
	case <-cmd.Context().Done():
		return ""
	}
}

func keysResealCommand(g *globals) *cobra.Command {
	var to string
	cmd := &cobra.Command{
		Use:   "reseal",
		Short: "Encrypt the keyring under another root key",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			cfg, out, root := d.Config, cmd.OutOrStdout(), custody.URI(to)
			if root == "" && cfg.PreviousRootKey == "" {
				return fmt.Errorf("name the new root key with --to, or set root_key and previous_root_key in %s", cfg.Path)
			} else if root == "" {
				root = cfg.RootKey
			}
			madeFile, err := d.KeyOps.Reseal(cmd.Context(), root)
			if err != nil {
				return err
			}
			reportRootKey(out, madeFile)
			if madeFile != "" {
				fmt.Fprintln(out, "Copy that file to each replica on another host, which cannot wrap without it.")
			}
			fmt.Fprintf(out, "The keyring is now encrypted under %s. Old copies of it still open with the old root key.\n", root)
			if root != cfg.RootKey {
				fmt.Fprintf(out, "Now write this in %s and reload; until then, the service cannot start or wrap:\n  root_key: '%s'\n", cfg.Path, root)
			} else if cfg.PreviousRootKey != "" {
				fmt.Fprintf(out, "Now remove previous_root_key from %s.\n", cfg.Path)
			}
			warnOfReplicasWithoutRootKey(cmd, d)
			return nil
		}),
	}
	cmd.Flags().StringVar(&to, "to", "", "the new root key's `URI`, as root_key will have it")
	return cmd
}

// warnOfReplicasWithoutRootKey cannot fail, since the keyring has moved in any case.
func warnOfReplicasWithoutRootKey(cmd *cobra.Command, d *tenant.Tenant) {
	out := cmd.OutOrStdout()
	names, err := d.KeyOps.ReplicasWithoutRootKey(cmd.Context())
	if err != nil {
		fmt.Fprintf(out, "Warning: it is not known whether the replicas have the new root key, so check their /readyz: %v\n", err)
	}
	for _, name := range names {
		fmt.Fprintf(out, "Warning: the replica %s has not confirmed that it has the new root key, without which it cannot wrap. "+
			"If its /readyz fails, give it the key and reload it.\n", terminal.Text(name))
	}
}

func keysRotateSigningCommand(g *globals) *cobra.Command {
	overlap := duration(24 * time.Hour)
	cmd := &cobra.Command{
		Use:   "rotate-signing",
		Short: "Replace the key that signs delegated and migration tokens",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			id, err := d.KeyOps.RotateSigningKey(cmd.Context(), time.Duration(overlap))
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "The signing key is now %s. Older ones stay valid for %v at most.\n", id, time.Duration(overlap))
			}
			return err
		}),
	}
	cmd.Flags().Var(&overlap, "overlap", "how long older keys stay valid; 0 withdraws them and their tokens at once")
	return cmd
}

func keysRelocateCommand(g *globals) *cobra.Command {
	var to string
	cmd := versionCommand(g, "relocate", "Change the URI of a key version that stays in an HSM or KMS", func(cmd *cobra.Command, d *tenant.Tenant, id envelope.VersionID) error {
		relocated, err := d.KeyOps.Relocate(cmd.Context(), id, custody.URI(to))
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "It is the same key, and the versions %v now use it there.\n", relocated.Versions)
			reportBackup(cmd.OutOrStdout(), relocated.Backup)
		}
		return err
	})
	cmd.Flags().StringVar(&to, "to", "", "the `URI` of a replica of the key, or of its new address")
	cobra.CheckErr(cmd.MarkFlagRequired("to"))
	return cmd
}

func keysRotateAuditCommand(g *globals) *cobra.Command {
	var trustRetired bool
	cmd := &cobra.Command{
		Use:   "rotate-audit",
		Short: "Replace the key that signs the audit log",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			out, progress := cmd.OutOrStdout(), newProgress(cmd, "lines read, in two passes", false)
			rotated, err := d.KeyOps.RotateAuditKey(cmd.Context(), counted{d.Store, progress}, trustRetired)
			progress.Done()
			if isDryRun(cmd) {
				return err
			}
			if err != nil {
				return fmt.Errorf("the old key is not retired yet; run the command again: %w", err)
			}
			fmt.Fprintf(out, "The audit key is replaced. Give whoever verifies the log all of these lines:\n%v", d.Keys.Ring().AuditPublicKeys())
			if len(rotated.Faults) > 0 {
				fmt.Fprintf(out, "The log already had %s; `kacls audit verify` shows them.\n", terminal.Count(len(rotated.Faults), "fault"))
			}
			for _, replica := range rotated.Unconfirmed {
				fmt.Fprintf(out, "Warning: the replica %s runs an older release, and could not confirm that it has followed. Check with `kacls audit verify`.\n", terminal.Text(replica))
			}
			reportBackup(out, rotated.Backup)
			return nil
		}),
	}
	cmd.Flags().BoolVar(&trustRetired, "trust-retired", false, "accept all records that earlier audit keys signed; for a log restored from before a rotation, once you have checked it against a checkpoint")
	return cmd
}
