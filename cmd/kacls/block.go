package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"kacls/internal/app/tenant"
	"kacls/internal/base/terminal"
	"kacls/internal/core/blocks"
	"kacls/internal/state"
	"kacls/internal/state/blocklist"
)

func blockCommand(g *globals) *cobra.Command {
	return group("block", "Cut off a user or a resource at once",
		blockChangeCommand(g, "add", "Refuse every request of a user, or for a resource", addBlock),
		blockChangeCommand(g, "remove", "Remove a block", liftBlock),
		blockListCommand(g), blockResetCommand(g))
}

type blockChange func(cmd *cobra.Command, list *blocklist.List, target blocks.Target, reason string) error

func addBlock(cmd *cobra.Command, list *blocklist.List, target blocks.Target, reason string) error {
	earlier, err := list.Add(cmd.Context(), state.Author{}, target, reason)
	if err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "Blocked %v.\n", target)
	if earlier != nil {
		fmt.Fprintf(cmd.ErrOrStderr(), "It was blocked already, since %s by %s. That block keeps its reason.\n",
			terminal.Time(earlier.Created), terminal.Text(earlier.By))
	}
	if blocklist.Unusual(target) {
		fmt.Fprintln(cmd.ErrOrStderr(), "Warning: this block may match nothing. Give a Drive file's id or link, or a resource name from `kacls audit search`, which begins with //.")
	}
	return nil
}

func liftBlock(cmd *cobra.Command, list *blocklist.List, target blocks.Target, reason string) error {
	if err := list.Lift(cmd.Context(), state.Author{}, target, reason, ""); err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "Unblocked %v.\n", target)
	return nil
}

func blockChangeCommand(g *globals, name, short string, change blockChange) *cobra.Command {
	var users, resources []string
	var reason string
	cmd := &cobra.Command{
		Use: name + " (--user ADDRESS | --resource NAME)", Short: short, Args: cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			targets, err := blocklist.ParseTargets(users, resources)
			if err != nil {
				return err
			}
			for _, target := range targets {
				if err := change(cmd, d.Blocks, target, reason); err != nil {
					return err
				}
			}
			return nil
		}),
	}
	cmd.Flags().StringArrayVar(&users, "user", nil, "the user's Workspace `ADDRESS`")
	cmd.Flags().StringArrayVar(&resources, "resource", nil, "the resource's `NAME`, as the audit log has it, or a Drive file's id or link")
	cmd.Flags().StringVar(&reason, "reason", "", "why, for the audit log")
	return cmd
}

func blockListCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the blocks", Args: cobra.NoArgs}
	asJSON := jsonFlag(cmd)
	cmd.RunE = g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
		all, err := d.Blocks.All(cmd.Context())
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd, all)
		case len(all) == 0:
			fmt.Fprintln(cmd.OutOrStdout(), "Nothing is blocked.")
			return nil
		}
		table := terminal.NewTable(cmd.OutOrStdout(), "USER", "RESOURCE", "SINCE", "BY", "REASON")
		for _, b := range all {
			for _, each := range append([]blocklist.Decision{b.Decision}, b.Again...) {
				if err := table.Row(string(b.User), b.Resource, terminal.Time(each.Created), each.By, each.Reason); err != nil {
					return err
				}
			}
		}
		return table.Flush()
	})
	return cmd
}

func blockResetCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use: "reset", Short: "Replace a damaged or lost list of blocks with an empty one", Args: cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			err := d.Blocks.Reset(cmd.Context(), state.Author{})
			if err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), "Nothing is blocked now. `kacls audit search --operation block.add` shows what was.")
			}
			return err
		}),
	}
}
