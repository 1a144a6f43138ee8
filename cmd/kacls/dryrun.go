package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"kacls/internal/app/install"
	"kacls/internal/base/terminal"
	"kacls/internal/state"
)

// withDryRun gives a command the flag with which the gate stops its first change.
func withDryRun(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("dry-run", false, "show what would change, and change nothing")
	return cmd
}

func isDryRun(cmd *cobra.Command) bool {
	dry, _ := cmd.Flags().GetBool("dry-run") // A command without the flag is no dry run.
	return dry
}

// shownDifference is a difference as JSON.
type shownDifference struct {
	Changes state.Difference `json:"changes"`
}

// showDryRun prints the difference if that is how a command has ended, and passes on any
// other error.
func showDryRun(cmd *cobra.Command, err error) error {
	dry, ok := errors.AsType[*state.DryRun](err)
	if !ok {
		return err
	}
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		return printJSON(cmd, shownDifference{dry.Difference})
	}
	out := cmd.OutOrStdout()
	if len(dry.Difference) == 0 {
		fmt.Fprintln(out, "Dry run: nothing was written, and the command would change no key.")
		return nil
	}
	fmt.Fprintln(out, "Dry run: nothing was written. This is what the command would do.")
	printDifference(out, dry.Difference)
	return nil
}

// printDifference takes a difference that has what widens access first.
func printDifference(out io.Writer, difference state.Difference) {
	heading := ""
	for _, change := range difference {
		next := "Changes:"
		if change.Widens {
			next = "Changes that may widen access:"
		} else if difference[0].Widens {
			next = "Other changes:"
		}
		if next != heading {
			heading = next
			fmt.Fprintln(out, heading)
		}
		fmt.Fprintln(out, "  -", terminal.Text(change.Text))
	}
}

// installing makes the body of a command that may find no keyring to open.
func (g *globals) installing(run func(*cobra.Command, []string, install.Site) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		cfg, err := g.loadFor(cmd)
		if err != nil {
			return err
		}
		site := install.Site{Config: cfg, Logger: quiet(), DryRun: isDryRun(cmd)}
		return showDryRun(cmd, run(cmd, args, site))
	}
}
