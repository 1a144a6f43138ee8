package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"kacls/internal/admin/dryrun"
	"kacls/internal/app/config"
	"kacls/internal/state/auditlog"
)

func policyCommand(g *globals) *cobra.Command {
	return group("policy", "Test access rules before they take effect", policyTestCommand(g), policyReplayCommand(g))
}

func policyTestCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "test FILE",
		Short: "Check the rules against cases with expected outcomes",
		Args:  exactly("the file of cases"),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := g.load()
		if err != nil {
			return err
		}
		cases, err := dryrun.LoadCases(args[0], cfg, time.Now())
		if err != nil {
			return err
		}
		printWarnings(cmd, cfg)
		return errors.Join(printTrial(cmd, dryrun.Test(cfg.Labels, cfg.Policy, cases), *asJSON), cfg.Faults())
	}
	return cmd
}

func policyReplayCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay [CANDIDATE]",
		Short: "List who would newly be refused or allowed by a configuration",
		Args:  cobra.MaximumNArgs(1),
	}
	filter := filterFlags(cmd, "user", "since", "until")
	asJSON, folder := jsonFlag(cmd), logFolderFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		query, err := filter()
		if err != nil {
			return err
		}
		replay, err := g.newReplay(cmd, args)
		if err != nil {
			return err
		}
		err = g.withLog(cmd, *folder, func(log auditlog.Archive) error {
			progress := newProgress(cmd, "records replayed", false)
			defer progress.Done()
			return log.Search(cmd.Context(), query, func(e *auditlog.Entry, _ []byte) error {
				progress.Step()
				replay.Add(&e.Record)
				return nil
			})
		})
		if err != nil {
			return err
		}
		return printTrial(cmd, replay.Report(), *asJSON)
	}
	return cmd
}

func (g *globals) newReplay(cmd *cobra.Command, args []string) (*dryrun.Replay, error) {
	running, err := g.load()
	candidate := running
	if err == nil && len(args) > 0 {
		candidate, err = config.Load(args[0])
	}
	if err != nil {
		return nil, err
	}
	printWarnings(cmd, candidate)
	return dryrun.NewReplay(running, candidate)
}

func printWarnings(cmd *cobra.Command, cfg *config.Config) {
	for _, w := range cfg.Warnings {
		kind := "Warning"
		if w.Fault {
			kind = "Fault"
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: %s, %v\n", kind, cfg.Path, w)
	}
}

// trial is the result of trying a configuration.
type trial interface {
	Print(io.Writer) error
	Err() error
}

func printTrial(cmd *cobra.Command, result trial, asJSON bool) error {
	if asJSON {
		return cmp.Or(printJSON(cmd, result), result.Err())
	}
	return cmp.Or(result.Print(cmd.OutOrStdout()), result.Err())
}
