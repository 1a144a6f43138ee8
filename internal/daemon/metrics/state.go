package metrics

import (
	"math"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"kacls/internal/app/tenant"
	"kacls/internal/backend/certificate"
	"kacls/internal/base/version"
	"kacls/internal/core/takeout"
	"kacls/internal/core/tally"
	"kacls/internal/state/keyring"
)

func gauge(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("kacls_"+name, help, labels, nil)
}

var (
	build          = gauge("build_info", "Always 1.", "version")
	auditWritable  = gauge("audit_writable", "Whether the last write to the audit log succeeded.")
	auditFree      = gauge("audit_free_bytes", "Free space on the audit folder's volume.")
	auditVolume    = gauge("audit_volume_bytes", "Size of the audit folder's volume.")
	reloaded       = gauge("config_last_reload_successful", "Whether the last reload, if any, succeeded.")
	choreFailing   = gauge("chore_failing", "Whether a background task failed when it last ran.", "chore")
	keySetAge      = gauge("key_set_age_seconds", "Time since an issuer's keys were fetched.", "issuer")
	keySetFailing  = gauge("key_set_failing", "Whether the last fetch of an issuer's keys failed.", "issuer")
	certExpiry     = gauge("certificate_expiry_timestamp_seconds", "When the TLS certificate expires.")
	mailCAExpiry   = gauge("gmail_ca_expiry_timestamp_seconds", "When the CA that issues users' certificates expires.")
	mailExpiring   = gauge("gmail_users_expiring", "Users whose last certificate ends within 14 days, or ended in the last 14.")
	primaryVersion = gauge("primary_key_version", "The key version that wraps.")
	healings       = gauge("state_healings_total", "Stored data that was rolled back, lost or damaged, and that this process repaired.")
	forkEntries    = gauge("fork_entries", "What another deployment has written to the mirror, and nobody has dismissed.")
	notBackedUp    = gauge("key_versions_without_backup", "Key versions that no backup holds.")
	keyVersions    = gauge("key_versions", "Key versions in each state.", "state")
	blocked        = gauge("blocks", "Users and resources that are blocked.")
	takeouts       = gauge("takeouts_waiting", "Takeouts that wait for approval.")
	limitsMet      = gauge("limits_met_total", "Times that this process recorded a user going past a limit.", "action")
	countsDropped  = gauge("limit_counts_dropped_total", "Users' counts dropped early for lack of memory.")
)

// state reads a tenant's gauges at each scrape.
type state struct {
	running *tenant.Running
	cert    certificate.Source
}

func (s state) Collect(out chan<- prometheus.Metric) {
	set := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	r := s.running
	set(build, 1, version.Number())
	set(auditWritable, one(r.Audit.Failure() == nil))
	if space := r.Service.Limits().Writers.Space(); space.Size > 0 {
		set(auditFree, float64(space.Free))
		set(auditVolume, float64(space.Size))
	}
	set(reloaded, one(!r.Reloader.Failed()))
	for chore, err := range r.Chores.Troubles() {
		set(choreFailing, one(err != nil), string(chore))
	}
	for issuer, keys := range r.Service.Settings().Verifier.KeySets() {
		set(keySetFailing, one(keys.Err != nil), issuer)
		if !keys.Fetched.IsZero() {
			set(keySetAge, time.Since(keys.Fetched).Seconds(), issuer)
		}
	}
	if s.cert != nil {
		set(certExpiry, float64(max(s.cert.Expires().Unix(), 0)))
	}
	if a, err := r.MailCA.Known(); err == nil {
		expires := math.Inf(1)
		if current, err := a.Current(); err == nil {
			expires = float64(current.Certificate.NotAfter.Unix())
		}
		set(mailCAExpiry, expires)
		set(mailExpiring, float64(len(a.Expiring(time.Now()))))
	}
	ring, without := r.Keys.Ring(), 0.0
	for _, v := range ring.Versions {
		without += one(v.State != keyring.Destroyed && v.BackedUp.IsZero())
	}
	set(primaryVersion, float64(ring.Primary().ID))
	set(notBackedUp, without)
	set(forkEntries, float64(len(r.Gate.KnownForks())))
	out <- prometheus.MustNewConstMetric(healings, prometheus.CounterValue, float64(r.Gate.Repairs()))
	states := map[keyring.State]float64{keyring.Disabled: 0, keyring.Destroyed: 0}
	for _, v := range ring.Versions {
		states[v.State]++
	}
	for state, n := range states {
		set(keyVersions, n, string(state))
	}
	set(blocked, float64(r.Blocks.Count()))
	waiting := 0.0
	if ledger := r.Grants.Value(); ledger != nil {
		for _, g := range ledger.Grants {
			waiting += one(g.State(time.Now()) == takeout.Pending)
		}
	}
	set(takeouts, waiting)
	met := r.Limits.TimesMet()
	for _, action := range []tally.Action{tally.Alert, tally.Refuse, tally.Block} {
		out <- prometheus.MustNewConstMetric(limitsMet, prometheus.CounterValue, float64(met[action]), string(action))
	}
	out <- prometheus.MustNewConstMetric(countsDropped, prometheus.CounterValue, float64(r.Tally.Forgotten()))
}

func one(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
