package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"kacls/internal/app/tenant"
	"kacls/internal/base/terminal"
	"kacls/internal/state"
)

const upToDate = "The stored data has the latest format, %d.\n"

func upgradeCommand(g *globals) *cobra.Command {
	return group("upgrade", "Move the stored data to this release's formats",
		upgradeStatusCommand(g), withDryRun(upgradeFinishCommand(g)))
}

func upgradeStatusCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Say what waits for the upgrade to be finished", Args: cobra.NoArgs}
	asJSON := jsonFlag(cmd)
	cmd.RunE = g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
		status, err := d.KeyOps.UpgradeStatus(cmd.Context())
		out := cmd.OutOrStdout()
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd, status)
		case status.Format == status.LatestFormat:
			fmt.Fprintf(out, upToDate, status.Format)
			return nil
		}
		fmt.Fprintf(out, "The stored data has format %d. These wait for `kacls upgrade finish`:\n", status.Format)
		for _, feature := range status.Waiting {
			fmt.Fprintln(out, "  -", feature)
		}
		for _, replica := range status.OlderReplicas {
			fmt.Fprintf(out, "The replica %s runs an older release.\n", terminal.Text(replica))
		}
		return nil
	})
	return cmd
}

func upgradeFinishCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "finish",
		Short: "Change to the latest formats, after which no older release starts",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			changed, err := d.KeyOps.FinishUpgrade(cmd.Context())
			if err != nil && !errors.Is(err, state.ErrNoChange) {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), upToDate, d.Keys.Ring().Format)
			if changed.Backup != "" {
				reportBackup(cmd.OutOrStdout(), changed.Backup)
			}
			return nil
		}),
	}
}
