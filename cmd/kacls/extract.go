package main

import (
	"cmp"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"kacls/internal/app/evidence"
	"kacls/internal/app/tenant"
	"kacls/internal/base/durable"
	"kacls/internal/base/terminal"
	"kacls/internal/base/textfile"
)

func auditExtractCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "extract",
		Short: "Write one user's or document's records, signed as complete, for an auditor",
		Args:  cobra.NoArgs,
	}
	path := cmd.Flags().String("out", "", "write the extract to a new `FILE`, and print what it states")
	filter, checkpoints, asJSON := filterFlags(cmd, "user", "resource", "since", "until"), checkpointFlag(cmd), jsonFlag(cmd)
	cmd.RunE = g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
		q, err := filter()
		if err != nil {
			return err
		}
		saved, err := readCheckpoints(*checkpoints, d.Keys.Ring().AuditPublicKeys())
		if err != nil {
			return err
		}
		var statement evidence.Statement
		extract := func(out io.Writer) (err error) {
			progress := newProgress(cmd, "lines read, in two passes", *path == "")
			defer progress.Done()
			of := evidence.Selection{Users: q.Users, Resources: q.Resources, Since: q.Since, Until: q.Until}
			statement, err = d.Extractor.Extract(cmd.Context(), counted{d.Store, progress}, saved, of, out)
			return err
		}
		if *path == "" {
			if err = extract(cmd.OutOrStdout()); err == nil {
				printStatement(cmd.ErrOrStderr(), &statement)
			}
			return err
		}
		if _, err := os.Lstat(*path); err == nil {
			return fmt.Errorf("--out: %s exists; name a new file", *path)
		}
		if err := durable.CreateFrom(*path, extract); err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd, statement)
		}
		printStatement(cmd.OutOrStdout(), &statement)
		return nil
	})
	return cmd
}

func auditVerifyExtractCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify-extract FILE",
		Short: "Check that an extract is complete and signed by the service",
		Args:  exactly("the FILE from `kacls audit extract`"),
	}
	publicKey, asJSON := publicKeyFlag(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		keys, _, err := g.auditKeys(cmd, *publicKey)
		if err != nil {
			return err
		}
		file, err := os.Open(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		statement, err := evidence.CheckExtract(textfile.Lines(file), keys)
		if err != nil {
			return fmt.Errorf("%s does not verify: %w", args[0], err)
		} else if *asJSON {
			return printJSON(cmd, statement)
		}
		fmt.Fprintln(cmd.OutOrStdout(), "The extract verifies.")
		printStatement(cmd.OutOrStdout(), &statement)
		return nil
	}
	return cmd
}

func printStatement(out io.Writer, s *evidence.Statement) {
	fmt.Fprintf(out, "At %s, the log of %s held %s, and no others, for:\n", terminal.Time(s.Time), terminal.Text(s.Service), terminal.Count(s.Records, "record"))
	for _, user := range s.Users {
		fmt.Fprintln(out, "  User:       ", terminal.Text(string(user)))
	}
	for _, resource := range s.Resources {
		fmt.Fprintln(out, "  Resource:   ", terminal.Text(resource))
	}
	fmt.Fprintf(out, "  From:        %s\n  Before:      %s\nThe whole log verified, with %s:\n", cmp.Or(terminal.Time(s.Since), "the start of the log"), terminal.Time(s.Until), terminal.Count(s.Log.Records, "record"))
	printCoverage(out, s.Log)
	if s.Partial() {
		fmt.Fprintln(out, "This extract is partial: retention may have removed records of its period.")
	}
}
