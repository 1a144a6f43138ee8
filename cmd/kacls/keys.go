package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"kacls/internal/deployment"
)

func keysCommand(g *globals) *cobra.Command {
	return group("keys", "Manage the keyring", keysInitCommand(g), keysRotateSigningCommand(g))
}

func keysInitCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "init",
		Short: "Create the keyring of a new service",
		Long:  "Create the keyring, and the root key if that is a file that does not exist yet.\nIt asks nothing and never overwrites.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := g.load()
			if err != nil {
				return err
			}
			created, err := deployment.Create(cmd.Context(), cfg, quiet())
			if err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			if created.RootKeyFile != "" {
				fmt.Fprintln(out, "Created the root key", created.RootKeyFile)
			}
			fmt.Fprintln(out, "Created the keyring", created.Keyring)
			fmt.Fprintln(out, "Back up the root key and the keyring now, in separate places: without both, no encrypted file opens again.")
			return nil
		},
	}
}

func keysRotateSigningCommand(g *globals) *cobra.Command {
	overlap := duration(24 * time.Hour)
	cmd := &cobra.Command{
		Use:   "rotate-signing",
		Short: "Replace the key that signs delegated and migration tokens",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *deployment.Deployment) error {
			id, err := d.RotateSigningKey(cmd.Context(), time.Duration(overlap))
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "The signing key is now %s. Older ones stay in force for %v at most.\n", id, &overlap)
			}
			return err
		}),
	}
	cmd.Flags().Var(&overlap, "overlap", "how long older keys stay in force; 0 withdraws them and their tokens at once")
	return cmd
}
