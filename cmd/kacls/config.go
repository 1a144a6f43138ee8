package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"kacls/internal/app/tenant"
	"kacls/internal/state/access"
)

func configCommand(g *globals) *cobra.Command {
	return group("config", "Review the configuration before it takes effect", configDiffCommand(g))
}

func configDiffCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "diff",
		Short: "Compare the file with the access settings that were last in effect",
		Args:  cobra.NoArgs,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
		plan, err := d.Access.Plan(cmd.Context(), d.Config.ReplicaName(), d.Config.AccessSettings())
		if err != nil {
			return err
		}
		if plan.Basis == access.Nothing {
			return errors.New("no access settings are on record yet, so there is nothing to compare; the service records them when it starts")
		}
		if plan.Basis == access.Unknown {
			fmt.Fprintf(cmd.ErrOrStderr(), "Warning: %s.\n", access.UnknownBasis)
		}
		if *asJSON {
			return printJSON(cmd, shownDifference{plan.Difference})
		}
		if len(plan.Difference) == 0 {
			fmt.Fprintf(cmd.OutOrStdout(), "%s has the access settings that were last in effect.\n", d.Config.Path)
		}
		printDifference(cmd.OutOrStdout(), plan.Difference)
		return nil
	})
	return cmd
}
