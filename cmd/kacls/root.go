package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"kacls/internal/app/config"
	"kacls/internal/app/tenant"
	"kacls/internal/base/version"
)

// globals are the flags that every command takes.
type globals struct {
	config string
}

func rootCommand() *cobra.Command {
	g := &globals{}
	root := group("kacls", "A key service (KACLS) for Google Workspace client-side encryption",
		demoCommand(),
		initCommand(g),
		serveCommand(g),
		doctorCommand(g),
		partnerCommand(),
		keysCommand(g),
		gmailCommand(g),
		recoverCommand(),
		policyCommand(g),
		blockCommand(g),
		auditCommand(g),
		configCommand(g),
		forkCommand(g),
		upgradeCommand(g),
		migrationCommand(g),
		databaseCommand(g),
		buildInfoCommand(),
	)
	explain(root)
	refuseUnknownTopics(root)
	root.Version = version.Number()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	root.PersistentFlags().StringVar(&g.config, "config", "", "the configuration `FILE` (default kacls.yaml, or KACLS_CONFIG)")
	return root
}

// group returns a command that holds others.
func group(name, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short}
	cmd.AddCommand(children...)
	refuseUnknownCommands(cmd)
	return cmd
}

// refuseUnknownCommands is needed because cobra, left to itself, answers a
// mistyped subcommand with its help and a successful exit.
func refuseUnknownCommands(parent *cobra.Command) {
	parent.Args, parent.SuggestionsMinimumDistance, parent.RunE = cobra.ArbitraryArgs, 2, helpOrRefuse
}

// refuseUnknownTopics does the same for the commands that cobra adds.
func refuseUnknownTopics(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "completion":
			refuseUnknownCommands(cmd)
		case "help":
			cmd.Args = func(_ *cobra.Command, args []string) error {
				topic, rest, err := root.Find(args)
				if err != nil || len(rest) == 0 {
					return err
				}
				return helpOrRefuse(topic, rest)
			}
		}
	}
}

func helpOrRefuse(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cmd.Help()
	}
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return fmt.Errorf("unknown command %q; did you mean `%s %s`?", args[0], cmd.CommandPath(), near[0])
	}
	return fmt.Errorf("unknown command %q; see `%s --help`", args[0], cmd.CommandPath())
}

// exactly demands one argument, and says what it is.
func exactly(what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("give %s, and nothing more; see `%s --help`", what, cmd.CommandPath())
		}
		return nil
	}
}

func (g *globals) configPath() string {
	return cmp.Or(g.config, os.Getenv("KACLS_CONFIG"), "kacls.yaml")
}

func (g *globals) load() (*config.Config, error) { return config.Load(g.configPath()) }

// loadFor is for a command that may be a dry run, which must leave an empty database empty.
func (g *globals) loadFor(cmd *cobra.Command) (*config.Config, error) {
	cfg, err := g.load()
	if err != nil {
		return nil, err
	}
	cfg.Database.DryRun = isDryRun(cmd)
	return cfg, nil
}

// with runs do on the open deployment.
func (g *globals) with(cmd *cobra.Command, logger *slog.Logger, do func(*tenant.Tenant) error) error {
	cfg, err := g.loadFor(cmd)
	if err != nil {
		return err
	}
	d, err := tenant.Open(cmd.Context(), cfg, logger)
	if err != nil {
		return err
	}
	d.Gate.DryRun = isDryRun(cmd)
	return errors.Join(showDryRun(cmd, do(d)), d.Close())
}

// quiet is the logger of a command that reports through its own output.
func quiet() *slog.Logger { return slog.New(slog.DiscardHandler) }

// deployed makes the body of a command that works on the open deployment.
func (g *globals) deployed(run func(*cobra.Command, []string, *tenant.Tenant) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		return g.with(cmd, quiet(), func(d *tenant.Tenant) error { return run(cmd, args, d) })
	}
}
