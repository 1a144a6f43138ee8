package main

import (
	"github.com/spf13/cobra"

	"kacls/internal/demo"
)

func demoCommand() *cobra.Command {
	var once bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "See the service work, with no account, network or configuration",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			logger, err := newLogger(cmd.ErrOrStderr(), "warn", "text")
			if err != nil {
				return err
			}
			return demo.Run(cmd.Context(), cmd.OutOrStdout(), logger, once)
		},
	}
	cmd.Flags().BoolVar(&once, "once", false, "exit after the tour, with an error if any step went wrong")
	return cmd
}
