package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"kacls/internal/deployment"
)

func keysCommand(g *globals) *cobra.Command {
	return group("keys", "Manage the keyring", keysInitCommand(g))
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
