package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kacls/internal/admin/search"
	"kacls/internal/app/evidence"
	"kacls/internal/app/tenant"
	"kacls/internal/backend/folder"
	"kacls/internal/state/auditlog"
)

func auditCommand(g *globals) *cobra.Command {
	return group("audit", "Search and verify the audit log",
		auditSearchCommand(g), auditSummaryCommand(g), auditVerifyCommand(g), auditExtractCommand(g), auditVerifyExtractCommand(g),
		auditCheckpointCommand(g), auditPublicKeyCommand(g), auditPruneCommand(g))
}

// withLog runs do on the log in dir, or else on the configuration's. Neither
// needs the root key.
func (g *globals) withLog(cmd *cobra.Command, dir string, do func(auditlog.Archive) error) error {
	if dir != "" {
		log, err := folder.OpenAuditFolder(dir)
		if err != nil {
			return fmt.Errorf("--dir: %w", err)
		}
		return do(log)
	}
	cfg, err := g.load()
	if err != nil {
		return err
	}
	s, err := tenant.OpenStore(cmd.Context(), cfg)
	if err != nil {
		return err
	}
	return errors.Join(do(s), s.Close())
}

func logFolderFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("dir", "", "read the .jsonl files in `FOLDER`, and not the configuration's log")
}

// filterFlags adds a flag for each field that is named, or for all, and returns
// what reads them.
func filterFlags(cmd *cobra.Command, only ...string) func() (auditlog.Query, error) {
	given := map[string]*[]string{}
	for _, field := range search.Fields(time.Time{}) {
		if only == nil || slices.Contains(only, field.Name) {
			given[field.Name] = cmd.Flags().StringArray(strings.ReplaceAll(field.Name, "_", "-"), nil, field.Help)
		}
	}
	return func() (auditlog.Query, error) {
		filter := search.Filter{}
		for name, values := range given {
			filter[name] = *values
		}
		return filter.Query(time.Now())
	}
}

func auditSearchCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "search",
		Short: "Print the audit records that match, oldest first",
		Args:  cobra.NoArgs,
	}
	flags, filter := cmd.Flags(), filterFlags(cmd)
	format, asJSON, asCSV, folder := flags.String("format", "table", "table, json, jsonl or csv"), jsonFlag(cmd), flags.Bool("csv", false, "print CSV"), logFolderFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("format", "json", "csv")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		query, err := filter()
		if err != nil {
			return err
		}
		chosen := search.Format(*format)
		if *asJSON {
			chosen = search.JSON
		} else if *asCSV {
			chosen = search.CSV
		}
		printer, err := search.NewPrinter(cmd.OutOrStdout(), chosen)
		if err != nil {
			return err
		}
		return g.withLog(cmd, *folder, func(log auditlog.Archive) error {
			progress := newProgress(cmd, "records found", true)
			defer progress.Done()
			found, unsigned := false, false
			err := (&search.Marking{Log: log}).Search(cmd.Context(), query, func(e *auditlog.Entry, line []byte) error {
				found, unsigned = true, unsigned || e.Unsigned
				progress.Step()
				return printer.Print(e, line)
			})
			if err != nil {
				return err
			}
			if err = printer.Close(); !found {
				fmt.Fprintln(cmd.ErrOrStderr(), "No record matches. A user, a resource or a request id must be written in full.")
			} else if unsigned {
				fmt.Fprintln(cmd.ErrOrStderr(), "The records marked unsigned prove nothing. Run `kacls audit verify`.")
			}
			return err
		})
	}
	return cmd
}

func auditCheckpointCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "checkpoint",
		Short: "Print a signed statement of where the log ends, to keep elsewhere",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			ring := d.Keys.Ring()
			line, err := evidence.Checkpoint(cmd.Context(), d.Store, ring.AuditPublicKeys(), ring.AuditSigner(), time.Now())
			if err == nil {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n", line)
			}
			return err
		}),
	}
}

func auditPublicKeyCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "public-key",
		Short: "Print the key with which anyone can verify the log",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			_, err := fmt.Fprint(cmd.OutOrStdout(), d.Keys.Ring().AuditPublicKeys())
			return err
		}),
	}
}

func auditPruneCommand(g *globals) *cobra.Command {
	var age duration
	cmd := &cobra.Command{
		Use:   "prune",
		Short: "Delete old records in such a way that the rest still verify",
		Args:  cobra.NoArgs,
		RunE: g.deployed(func(cmd *cobra.Command, _ []string, d *tenant.Tenant) error {
			keep := cmp.Or(time.Duration(age), d.Config.Audit.Retention)
			if keep == 0 {
				return errors.New("give --older-than, or set audit.retention")
			}
			names, err := d.Pruner.Prune(cmd.Context(), keep)
			for _, name := range names {
				fmt.Fprintln(cmd.OutOrStdout(), "Removed", name)
			}
			if err == nil && len(names) == 0 {
				fmt.Fprintln(cmd.OutOrStdout(), "Nothing is old enough.")
			}
			return err
		}),
	}
	cmd.Flags().Var(&age, "older-than", "delete records older than this, like 400d (default: audit.retention)")
	return cmd
}
