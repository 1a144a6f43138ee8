package main

import (
	"fmt"

	"kacls/internal/app/install"

	"github.com/spf13/cobra"
)

func databaseCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FOLDER",
		Short: "Move a deployment from its data folder into PostgreSQL",
		Args:  exactly("the data FOLDER"),
	}
	withoutLog := cmd.Flags().Bool("without-log", false, "do not copy the audit log")
	cmd.RunE = g.installing(func(cmd *cobra.Command, args []string, site install.Site) error {
		progress := newProgress(cmd, "records read", false)
		moved, err := site.Import(cmd.Context(), args[0], !*withoutLog, progress.Step)
		progress.Done()
		if err != nil {
			return err
		}
		out := cmd.OutOrStdout()
		fmt.Fprintf(out, "Copied %d audit records.\n", moved.Records)
		for _, name := range moved.Documents {
			fmt.Fprintf(out, "Copied the stored data %q.\n", name)
		}
		for _, name := range moved.Differing {
			fmt.Fprintf(out, "Kept the database's %q, which differs. If it was changed in the folder since the first run, repeat the change.\n", name)
		}
		fmt.Fprintln(out, "If a service still runs on the folder, stop it once the new replicas are running, and run this again.")
		return nil
	})
	return group("database", "Manage the PostgreSQL store", withDryRun(cmd))
}
