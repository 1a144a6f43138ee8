package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"kacls/internal/app/tenant"
	"kacls/internal/base/terminal"
	"kacls/internal/core/envelope"
	"kacls/internal/state/keyring"
)

func keysDisableCommand(g *globals) *cobra.Command {
	var yes, asJSON *bool
	cmd := versionCommand(g, "disable", "Stop a key version from unwrapping", func(cmd *cobra.Command, d *tenant.Tenant, id envelope.VersionID) error {
		if v, _ := d.Keys.Ring().Version(id); v.State == keyring.Enabled {
			out := cmd.OutOrStdout()
			if *asJSON {
				out = cmd.ErrOrStderr()
			}
			describeUse(cmd, out, d, id)
			// Only where a person can both see the question and answer it.
			if !*yes && !isDryRun(cmd) && terminal.Is(cmd.InOrStdin()) && terminal.Is(cmd.OutOrStdout()) && terminal.Is(out) {
				fmt.Fprint(out, "Nothing that it wrapped will open until it is enabled again. Disable it? [y/N] ")
				if answer := strings.ToLower(typedLine(cmd)); answer != "y" && answer != "yes" {
					return fmt.Errorf("key version %d was not disabled", id)
				}
			}
		}
		return d.KeyOps.Disable(cmd.Context(), id)
	})
	yes = cmd.Flags().Bool("yes", false, "do not ask, even on a terminal")
	asJSON = jsonFlag(cmd)
	return cmd
}

// describeUse cannot fail: nothing that only informs may keep a stolen key in use.
func describeUse(cmd *cobra.Command, out io.Writer, d *tenant.Tenant, id envelope.VersionID) {
	v, err := d.KeyList.Version(cmd.Context(), id)
	if err != nil {
		fmt.Fprintf(out, "What key version %d protects is not known: %s\n", id, terminal.Text(err.Error()))
		return
	}
	fmt.Fprintf(out, "Documents that key version %d is known to protect: %s. Last use: %s.\n", id, v.HowMany(), cmp.Or(terminal.Time(v.LastUsed), "none recorded"))
	printNotes(cmd, v.Notes(), 0, 0)
}
