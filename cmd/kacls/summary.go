package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"kacls/internal/admin/search"
	"kacls/internal/base/terminal"
	"kacls/internal/state/auditlog"
)

func auditSummaryCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "summary",
		Short: "Count requests and documents by user, resource, key version and more",
		Args:  cobra.NoArgs,
	}
	by := cmd.Flags().String("by", "user", "one row for each `FIELD`: user, resource, key-version, app, refusal, client-ip or day")
	filter, limit, asJSON, folder := filterFlags(cmd), limitFlag(cmd), jsonFlag(cmd), logFolderFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		query, err := filter()
		if err != nil {
			return err
		}
		var summary search.Summary
		err = g.ask(cmd, *folder, func(log *search.Marking) (err error) {
			summary, err = search.Summarise(cmd.Context(), log, query, search.Grouping(*by), *limit)
			return err
		})
		if err != nil {
			return err
		}
		defer printNotes(cmd, summary.Notes(), len(summary.Rows), summary.Groups)
		if *asJSON {
			return printJSON(cmd, summary)
		}
		table := terminal.NewTable(cmd.OutOrStdout(), strings.ToUpper(string(summary.By)), "REQUESTS", "ALLOWED", "REFUSED", "ERRORS", "USERS", "DOCUMENTS", "FIRST", "LAST")
		for _, r := range summary.Rows {
			cells := []string{r.Value}
			for _, n := range []uint64{r.Requests, r.Allowed, r.Refused, r.Errors, r.Users, r.Documents} {
				cells = append(cells, fmt.Sprint(n))
			}
			if err := table.Row(append(cells, terminal.Time(r.First), terminal.Time(r.Last))...); err != nil {
				return err
			}
		}
		return table.Flush()
	}
	return cmd
}

func limitFlag(cmd *cobra.Command) *int {
	return cmd.Flags().Int("limit", 100, fmt.Sprintf("list this many `ROWS`, up to %d", search.MaxRows))
}

// ask runs a question that may read the whole log.
func (g *globals) ask(cmd *cobra.Command, folder string, question func(*search.Marking) error) error {
	return g.withLog(cmd, folder, func(log auditlog.Archive) error {
		progress := newProgress(cmd, "records read", false)
		defer progress.Done()
		return question(&search.Marking{Log: searched{log, progress}})
	})
}

// searched is a log that shows how many records a search has found.
type searched struct {
	auditlog.Archive
	progress *terminal.Progress
}

func (s searched) Search(ctx context.Context, q auditlog.Query, visit func(*auditlog.Entry, []byte) error) error {
	return s.Archive.Search(ctx, q, func(e *auditlog.Entry, line []byte) error {
		s.progress.Step()
		return visit(e, line)
	})
}

// printNotes says what an answer leaves out, where no pipe hides it.
func printNotes(cmd *cobra.Command, notes []string, listed int, rows uint64) {
	if uint64(listed) < rows { //nolint:gosec // A length.
		notes = append(notes, fmt.Sprintf("%d of %d rows are listed. Raise --limit for more.", listed, rows))
	}
	for _, note := range notes {
		fmt.Fprintln(cmd.ErrOrStderr(), note)
	}
}
