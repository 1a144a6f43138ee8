package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"kacls/internal/app/tenant"
	"kacls/internal/base/terminal"
	"kacls/internal/state"
)

const noFork = "No other deployment's writes to the mirror are listed."

func forkCommand(g *globals) *cobra.Command {
	return group("fork", "Review what a clone has written to the mirror", forkListCommand(g), forkDismissCommand(g))
}

func forkListCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List another deployment's decisions, which are held", Args: cobra.NoArgs}
	asJSON := jsonFlag(cmd)
	cmd.RunE = g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
		forks, err := d.Gate.Forks(cmd.Context())
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd, forks)
		case len(forks) == 0:
			fmt.Fprintln(cmd.OutOrStdout(), noFork)
			return nil
		}
		table := terminal.NewTable(cmd.OutOrStdout(), "SEEN", "WHAT")
		for _, fork := range forks {
			if err := table.Row(terminal.Time(fork.Seen), fork.String()); err != nil {
				return err
			}
		}
		return table.Flush()
	})
	return cmd
}

func forkDismissCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "dismiss",
		Short: "Discard the held decisions, and trust the mirror again",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			// While the fork is listed, this writes our state over whatever of it is still there.
			if err := errors.Join(d.Follow(cmd.Context()), d.Heads.Sync(cmd.Context()), d.Gate.MirrorErr()); err != nil {
				return fmt.Errorf("nothing was dismissed, as the mirror may still hold the other deployment's decisions: %w", err)
			}
			difference, err := d.Gate.DismissForks(cmd.Context(), state.Author{})
			if errors.Is(err, state.ErrNoChange) {
				fmt.Fprintln(cmd.OutOrStdout(), noFork)
				return nil
			}
			printDifference(cmd.OutOrStdout(), difference)
			return err
		}),
	}
}
