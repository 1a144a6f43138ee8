package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"kacls/internal/app/evidence"
	"kacls/internal/app/tenant"
	"kacls/internal/base/terminal"
	"kacls/internal/base/textfile"
	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

func auditVerifyCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Find any record that was edited, removed, moved or forged",
		Args:  cobra.NoArgs,
	}
	publicKey := publicKeyFlag(cmd)
	checkpoints, asJSON, folder := checkpointFlag(cmd), jsonFlag(cmd), logFolderFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		keys, known, err := g.auditKeys(cmd, *publicKey)
		if err != nil {
			return err
		}
		saved, err := readCheckpoints(*checkpoints, keys)
		if err != nil {
			return err
		}
		// A copy in another folder may be older, or a part.
		if *folder == "" {
			saved.Heads = append(saved.Heads, known...)
		}
		var report evidence.Report
		progress := newProgress(cmd, "lines read, in two passes", false)
		err = g.withLog(cmd, *folder, func(log auditlog.Archive) (err error) {
			defer progress.Done()
			report, err = evidence.VerifyEach(cmd.Context(), counted{log, progress}, keys, saved, func(*auditlog.Entry, []byte) error { return nil })
			return err
		})
		if err == nil && *asJSON {
			err = printJSON(cmd, report)
		} else if err == nil {
			printReport(cmd.OutOrStdout(), report)
			if len(report.Faults) == 0 && report.Records > 0 {
				// Standard output stays the one line that scripts compare.
				printCoverage(cmd.ErrOrStderr(), report.Coverage)
			}
		}
		switch {
		case err != nil:
			return err
		case len(report.Faults) > 0:
			return fmt.Errorf("the log does not verify: %s", terminal.Count(len(report.Faults), "fault"))
		case report.Records == 0:
			return errors.New("there is no record to verify: the log is elsewhere, or was removed")
		}
		return nil
	}
	return cmd
}

func publicKeyFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("public-key", "", "the `KEY` from 'kacls audit public-key', or a file that holds it")
}

func checkpointFlag(cmd *cobra.Command) *[]string {
	return cmd.Flags().StringArray("checkpoint", nil, "check the log against this `FILE` of lines from 'kacls audit checkpoint'; may be repeated")
}

// auditKeys also returns the records that the service remembers, if it opens the keyring.
func (g *globals) auditKeys(cmd *cobra.Command, flag string) (keys auditlog.Keys, known []audit.Head, err error) {
	if flag == "" {
		err = g.with(cmd, quiet(), func(d *tenant.Tenant) error {
			keys, known = d.Keys.Ring().AuditPublicKeys(), d.Heads.Known()
			return nil
		})
		return keys, known, err
	}
	text := []byte(flag)
	if !strings.Contains(flag, "ed25519:") {
		text, err = textfile.Read(flag)
	}
	if err == nil {
		keys, err = auditlog.ParsePublicKeys(string(text))
	}
	if err != nil {
		return keys, nil, fmt.Errorf("--public-key: %w", err)
	}
	return keys, nil, nil
}

func readCheckpoints(paths []string, keys auditlog.Keys) (saved evidence.Saved, err error) {
	for _, path := range paths {
		text, err := textfile.Read(path)
		if err != nil {
			return saved, err
		}
		lines := slices.DeleteFunc(slices.Collect(bytes.Lines(text)), textfile.IsComment)
		if err := saved.ReadCheckpoints(bytes.Join(lines, nil), keys); err != nil {
			return saved, fmt.Errorf("%s: %w", path, err)
		}
	}
	return saved, nil
}

// counted is a log that shows how far it has been read.
type counted struct {
	auditlog.Source
	progress *terminal.Progress
}

func (c counted) Scan(ctx context.Context, visit func(auditlog.Line) error) error {
	return c.Source.Scan(ctx, func(line auditlog.Line) error {
		c.progress.Step()
		return visit(line)
	})
}

func printReport(out io.Writer, report evidence.Report) {
	for _, f := range report.Notes {
		fmt.Fprintln(out, "note: ", terminal.Text(f.String()))
	}
	for _, f := range report.Faults {
		fmt.Fprintln(out, "FAULT:", terminal.Text(f.String()))
	}
	if len(report.Faults) == 0 && report.Records > 0 {
		fmt.Fprintf(out, "The log verifies: %s in %s.\n", terminal.Count(report.Records, "record"), terminal.Count(len(report.Heads), "chain"))
	}
}

func printCoverage(out io.Writer, c evidence.Coverage) {
	fmt.Fprintf(out, "  Period:      %s to %s\n", terminal.Time(c.Period.First), terminal.Time(c.Period.Last))
	if !c.PrunedBefore.IsZero() {
		fmt.Fprintf(out, "  Retention:   has removed records from before %s\n", terminal.Time(c.PrunedBefore))
	}
	for _, key := range c.Keys {
		fmt.Fprintf(out, "  Signed by:   %s\n", terminal.Text(key))
	}
	if c.Checkpoints == 0 {
		fmt.Fprintln(out, "  Checkpoints: none given, so the loss of the newest records may not show")
	} else {
		fmt.Fprintf(out, "  Checkpoints: %d, taken from %s to %s\n", c.Checkpoints, terminal.Time(c.Checkpointed.First), terminal.Time(c.Checkpointed.Last))
	}
}
