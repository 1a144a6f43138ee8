package postgres

import (
	"bytes"
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"kacls/internal/core/audit"
	"kacls/internal/state/auditlog"
)

// Import copies the chains of a verified log up to their heads, and returns how
// many records were new. It goes on from where an earlier run stopped.
func (s *Store) Import(ctx context.Context, from auditlog.Source, heads []audit.Head, progress func()) (uint64, error) {
	im := &importer{sink: &sink{store: s}, chains: map[audit.ChainID]*importedChain{}}
	defer im.sink.Close()
	for _, head := range heads {
		im.chains[head.Chain] = &importedChain{end: head.Seq}
	}
	_, err := collect(ctx, s, func(row pgx.CollectableRow) (struct{}, error) {
		var id audit.ChainID
		var stored importedChain
		err := row.Scan(&id, &stored.period, &stored.seq)
		if c := im.chains[id]; c != nil {
			c.period, c.seq = stored.period, stored.seq
		}
		return struct{}{}, err
	}, `SELECT chain, period, seq FROM kacls_audit_heads ORDER BY period`)
	if err == nil {
		err = from.Scan(ctx, func(line auditlog.Line) error {
			progress()
			return im.add(ctx, line.Text)
		})
	}
	if err == nil {
		err = im.flush(ctx)
	}
	if err == nil && im.count > 0 {
		// The planner must learn of the rows before the first search.
		_, err = s.pool.Exec(ctx, "ANALYZE kacls_audit")
	}
	return im.count, err
}

type importedChain struct {
	// seq and period are those of the last record taken, and end of the last to take.
	seq, end uint64
	period   time.Time
}

type importer struct {
	sink   *sink
	chains map[audit.ChainID]*importedChain
	batch  audit.Batch
	// sealed is whether the batch ends in a signed line.
	sealed bool
	count  uint64
}

// add cuts batches after signed lines alone, as the writer did, so that the log
// verifies at every moment and each partition ends in a signature.
func (im *importer) add(ctx context.Context, line []byte) error {
	e, err := auditlog.ParseEntry(line)
	c := im.chains[e.Chain]
	if err != nil || c == nil || e.Seq <= c.seq || e.Seq > c.end {
		// Copied before, or the unsigned trace of a crash.
		return nil //nolint:nilerr // Verification has judged such lines.
	}
	month := monthOf(e.Time)
	if e.Chain != im.batch.Chain || im.sealed && (len(im.batch.Lines) >= 4*pageSize || month.After(c.period)) {
		if err := im.flush(ctx); err != nil {
			return err
		}
		im.batch = audit.Batch{Chain: e.Chain, FirstSeq: e.Seq}
		if month.After(c.period) {
			c.period = month
		}
	}
	im.batch.Lines, im.batch.Records = append(im.batch.Lines, bytes.Clone(line)), append(im.batch.Records, &e.Record)
	c.seq, im.sealed = e.Seq, audit.Signed(line)
	return nil
}

func (im *importer) flush(ctx context.Context) error {
	if len(im.batch.Lines) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, slowDeadline)
	defer cancel()
	err := im.sink.appendIn(ctx, im.chains[im.batch.Chain].period, im.batch)
	if err == nil {
		im.count += uint64(len(im.batch.Lines))
	}
	return err
}
