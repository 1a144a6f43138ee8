# Alerts for a scrape job named kacls. docs/reference/monitoring.md describes the metrics.
# After changing a threshold, run `promtool test rules alerts_test.yaml` in this folder.
groups:
  - name: kacls
    rules:
      - alert: KaclsDown
        expr: absent(up{job="kacls"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica answers. Nobody can open or save encrypted content.

      - alert: KaclsReplicaDown
        expr: up{job="kacls"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A replica does not answer.

      - alert: KaclsTenantNotStarted
        expr: kacls_tenant_started == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A tenant cannot open its store or its root key, and answers 503. The service's log says why.

      - alert: KaclsAuditUnwritable
        expr: kacls_audit_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The audit log cannot be written, so no key is released. Check the disk or the database.

      - alert: KaclsAuditSpaceLow
        expr: kacls_audit_free_bytes < kacls_audit_volume_bytes / 10
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Under a tenth of the audit log's disk is free. Add space or run kacls audit prune, since a full disk stops every request.

      # By refusal code, since those series exist before the first failure.
      - alert: KaclsRequestsFailing
        expr: |
          sum by (tenant) (rate(kacls_refusals_total{code=~".*_unavailable|internal_error"}[5m]))
            / sum by (tenant) (rate(kacls_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 5% of requests fail. Run kacls audit search --outcome error.

      # Codes that a stranger can cause at will are left out.
      - alert: KaclsUsersRefused
        expr: |
          sum by (tenant) (rate(kacls_refusals_total{code=~"authentication_audience|authentication_claim|domain_not_allowed|perimeter_.*|key_disabled|key_destroyed"}[10m]))
            / sum by (tenant) (rate(kacls_requests_total{method=~"wrap|unwrap|delegate|privatekey.*", status!="204"}[10m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 25% of users' requests are refused, as after a wrong change. Run kacls audit search --outcome refused.

      - alert: KaclsSlow
        expr: |
          histogram_quantile(0.99, sum by (tenant, le) (rate(kacls_request_duration_seconds_bucket{method=~"wrap|unwrap"}[5m]))) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of wraps and unwraps take longer than 200 ms.

      - alert: KaclsAuditSlow
        expr: histogram_quantile(0.99, rate(kacls_audit_flush_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of audit flushes take longer than 100 ms, and every request waits for one.

      - alert: KaclsKeySetFailing
        expr: kacls_key_set_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An issuer's keys cannot be fetched. Run kacls doctor.

      - alert: KaclsKeySetExpiring
        expr: kacls_key_set_age_seconds > 72 * 3600
        labels: {severity: critical}
        annotations:
          summary: An issuer's keys are three days old. At four, its tokens are refused.

      - alert: KaclsCertificateExpiring
        expr: kacls_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The TLS certificate expires within 14 days.

      - alert: KaclsGmailCAExpiring
        expr: kacls_gmail_ca_expiry_timestamp_seconds - time() < 180 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The CA for Gmail expires within 180 days. Run kacls gmail ca renew.

      - alert: KaclsGmailCertificatesExpiring
        expr: kacls_gmail_users_expiring > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Some users' S/MIME certificates are expiring. kacls doctor names them.

      - alert: KaclsKeyWithoutBackup
        expr: kacls_key_versions_without_backup > 0
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: A key version is in no backup. Run kacls keys backup.

      - alert: KaclsReloadRefused
        expr: kacls_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The last reload was refused, and the next start may be too.

      - alert: KaclsChoreFailing
        expr: kacls_chore_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Background work is failing. The service's log says why.

      # The second half is for a healing at the start, before the first scrape.
      - alert: KaclsStateHealed
        expr: increase(kacls_state_healings_total[1h]) > 0 or (kacls_state_healings_total > 0 unless kacls_state_healings_total offset 1h > 0)
        labels: {severity: warning}
        annotations:
          summary: Stored data was rolled back, lost or damaged, and was repaired. If nobody restored anything, find out who changed it.

      - alert: KaclsFork
        expr: kacls_fork_entries > 0
        labels: {severity: warning}
        annotations:
          summary: Another deployment, such as a clone, has written to the mirror in backup.dir. See kacls fork list.

      - alert: KaclsKeyMissing
        expr: increase(kacls_refusals_total{code="key_version_unknown"}[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: A wrapped key needs a key that the keyring lacks. Run kacls doctor.

      - alert: KaclsLimitMet
        expr: sum by (tenant) (increase(kacls_limits_met_total[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A user has opened more documents than a limit allows. Run kacls audit search --operation limit.met.

      - alert: KaclsTakeoutWaiting
        expr: max by (tenant) (kacls_takeouts_waiting) > 0
        labels: {severity: warning}
        annotations:
          summary: A takeout waits for approval in the console.

      - alert: KaclsPrivilegedUse
        expr: sum by (tenant) (increase(kacls_requests_total{method=~"privileged.*|takeout_unwrap|wrapprivatekey", status="200"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Privileged methods are in use. Check that an export, import or migration is expected.

      - alert: KaclsKeysChanged
        expr: sum by (tenant) (changes(kacls_primary_key_version[15m]) or changes(kacls_key_versions[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A key version was added, rotated, disabled, enabled or destroyed. Run kacls keys list.

      - alert: KaclsBlocksChanged
        expr: sum by (tenant) (changes(kacls_blocks[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A block was added or removed. Run kacls block list.
