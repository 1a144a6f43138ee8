# Run with: promtool test rules alerts_test.yaml
# In each test a is in trouble and b is not, and the alert is silent before it is due.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="kacls", instance="a"}', values: '0x30'}
      - {series: 'up{job="kacls", instance="b"}', values: '1x9 0x20'}
    alert_rule_test:
      - {alertname: KaclsDown, eval_time: 9m}
      - alertname: KaclsDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No replica answers. Nobody can open or save encrypted content.

  - interval: 1m
    input_series:
      - {series: 'up{job="kacls", instance="a"}', values: '0x30'}
      - {series: 'up{job="kacls", instance="b"}', values: '1x30'}
    alert_rule_test:
      - {alertname: KaclsReplicaDown, eval_time: 4m}
      - alertname: KaclsReplicaDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: kacls, instance: a}
            exp_annotations:
              summary: A replica does not answer.

  - interval: 1m
    input_series:
      - {series: 'kacls_tenant_started{tenant="a"}', values: '0x5'}
      - {series: 'kacls_tenant_started{tenant="b"}', values: '1x5'}
    alert_rule_test:
      - {alertname: KaclsTenantNotStarted, eval_time: 0m}
      - alertname: KaclsTenantNotStarted
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: a}
            exp_annotations:
              summary: A tenant cannot open its store or its root key, and answers 503. The service's log says why.

  - interval: 1m
    input_series:
      - {series: 'kacls_audit_writable{tenant="a"}', values: '0x5'}
      - {series: 'kacls_audit_writable{tenant="b"}', values: '1x5'}
    alert_rule_test:
      - {alertname: KaclsAuditUnwritable, eval_time: 0m}
      - alertname: KaclsAuditUnwritable
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: a}
            exp_annotations:
              summary: The audit log cannot be written, so no key is released. Check the disk or the database.

  - interval: 1m
    input_series:
      - {series: 'kacls_audit_free_bytes{tenant="a"}', values: '99x5'}
      - {series: 'kacls_audit_free_bytes{tenant="b"}', values: '101x5'}
      - {series: 'kacls_audit_volume_bytes{tenant="a"}', values: '1000x5'}
      - {series: 'kacls_audit_volume_bytes{tenant="b"}', values: '1000x5'}
    alert_rule_test:
      - {alertname: KaclsAuditSpaceLow, eval_time: 0m}
      - alertname: KaclsAuditSpaceLow
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: a}
            exp_annotations:
              summary: Under a tenth of the audit log's disk is free. Add space or run kacls audit prune, since a full disk stops every request.

  - interval: 1m
    input_series:
      - {series: 'kacls_refusals_total{tenant="a", code="custodian_unavailable"}', values: '0+6x30'}
      - {series: 'kacls_refusals_total{tenant="b", code="custodian_unavailable"}', values: '0+4x30'}
      - {series: 'kacls_refusals_total{tenant="b", code="user_blocked"}', values: '0+50x30'}
      - {series: 'kacls_requests_total{tenant="a", method="unwrap"}', values: '0+100x30'}
      - {series: 'kacls_requests_total{tenant="b", method="unwrap"}', values: '0+100x30'}
    alert_rule_test:
      - {alertname: KaclsRequestsFailing, eval_time: 4m}
      - alertname: KaclsRequestsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: a}
            exp_annotations:
              summary: Over 5% of requests fail. Run kacls audit search --outcome error.

  - interval: 1m
    input_series:
      - {series: 'kacls_refusals_total{tenant="a", code="perimeter_denied"}', values: '0+30x30'}
      - {series: 'kacls_refusals_total{tenant="b", code="perimeter_denied"}', values: '0+20x30'}
      - {series: 'kacls_refusals_total{tenant="b", code="authentication_signature"}', values: '0+50x30'}
      - {series: 'kacls_requests_total{tenant="a", method="unwrap"}', values: '0+100x30'}
      - {series: 'kacls_requests_total{tenant="b", method="unwrap"}', values: '0+100x30'}
    alert_rule_test:
      - {alertname: KaclsUsersRefused, eval_time: 9m}
      - alertname: KaclsUsersRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: Over 25% of users' requests are refused, as after a wrong change. Run kacls audit search --outcome refused.

  - interval: 1m
    input_series:
      - {series: 'kacls_request_duration_seconds_bucket{tenant="a", method="unwrap", le="0.2"}', values: '0+98x30'}
      - {series: 'kacls_request_duration_seconds_bucket{tenant="a", method="unwrap", le="1"}', values: '0+100x30'}
      - {series: 'kacls_request_duration_seconds_bucket{tenant="a", method="unwrap", le="+Inf"}', values: '0+100x30'}
      - {series: 'kacls_request_duration_seconds_bucket{tenant="b", method="unwrap", le="0.2"}', values: '0+100x30'}
      - {series: 'kacls_request_duration_seconds_bucket{tenant="b", method="unwrap", le="1"}', values: '0+100x30'}
      - {series: 'kacls_request_duration_seconds_bucket{tenant="b", method="unwrap", le="+Inf"}', values: '0+100x30'}
    alert_rule_test:
      - {alertname: KaclsSlow, eval_time: 9m}
      - alertname: KaclsSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: Over 1% of wraps and unwraps take longer than 200 ms.

  - interval: 1m
    input_series:
      - {series: 'kacls_audit_flush_duration_seconds_bucket{tenant="a", le="0.1"}', values: '0+98x30'}
      - {series: 'kacls_audit_flush_duration_seconds_bucket{tenant="a", le="1"}', values: '0+100x30'}
      - {series: 'kacls_audit_flush_duration_seconds_bucket{tenant="a", le="+Inf"}', values: '0+100x30'}
      - {series: 'kacls_audit_flush_duration_seconds_bucket{tenant="b", le="0.1"}', values: '0+100x30'}
      - {series: 'kacls_audit_flush_duration_seconds_bucket{tenant="b", le="1"}', values: '0+100x30'}
      - {series: 'kacls_audit_flush_duration_seconds_bucket{tenant="b", le="+Inf"}', values: '0+100x30'}
    alert_rule_test:
      - {alertname: KaclsAuditSlow, eval_time: 9m}
      - alertname: KaclsAuditSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: Over 1% of audit flushes take longer than 100 ms, and every request waits for one.

  - interval: 1m
    input_series:
      - {series: 'kacls_key_set_failing{tenant="a"}', values: '1x20'}
      - {series: 'kacls_key_set_failing{tenant="b"}', values: '1x9 0x10'}
    alert_rule_test:
      - {alertname: KaclsKeySetFailing, eval_time: 14m}
      - alertname: KaclsKeySetFailing
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: An issuer's keys cannot be fetched. Run kacls doctor.

  - interval: 1m
    input_series:
      - {series: 'kacls_key_set_age_seconds{tenant="a"}', values: '259000+60x9'}
      - {series: 'kacls_key_set_age_seconds{tenant="b"}', values: '0+60x9'}
    alert_rule_test:
      - {alertname: KaclsKeySetExpiring, eval_time: 3m}
      - alertname: KaclsKeySetExpiring
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: a}
            exp_annotations:
              summary: An issuer's keys are three days old. At four, its tokens are refused.

  - interval: 1m
    input_series:
      - {series: 'kacls_certificate_expiry_timestamp_seconds{tenant="a"}', values: '1200000x20'}
      - {series: 'kacls_certificate_expiry_timestamp_seconds{tenant="b"}', values: '1300000x20'}
    alert_rule_test:
      - {alertname: KaclsCertificateExpiring, eval_time: 14m}
      - alertname: KaclsCertificateExpiring
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: The TLS certificate expires within 14 days.

  - interval: 1m
    input_series:
      - {series: 'kacls_gmail_ca_expiry_timestamp_seconds{tenant="a"}', values: '15500000x20'}
      - {series: 'kacls_gmail_ca_expiry_timestamp_seconds{tenant="b"}', values: '15600000x20'}
      - {series: 'kacls_gmail_users_expiring{tenant="a"}', values: '0x20'}
      - {series: 'kacls_gmail_users_expiring{tenant="b"}', values: '3x20'}
    alert_rule_test:
      - alertname: KaclsGmailCAExpiring
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: The CA for Gmail expires within 180 days. Run kacls gmail ca renew.
      - alertname: KaclsGmailCertificatesExpiring
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: b}
            exp_annotations:
              summary: Some users' S/MIME certificates are expiring. kacls doctor names them.

  - interval: 1m
    input_series:
      - {series: 'kacls_key_versions_without_backup{tenant="a"}', values: '1x70'}
      - {series: 'kacls_key_versions_without_backup{tenant="b"}', values: '1x30 0x40'}
    alert_rule_test:
      - {alertname: KaclsKeyWithoutBackup, eval_time: 59m}
      - alertname: KaclsKeyWithoutBackup
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: a}
            exp_annotations:
              summary: A key version is in no backup. Run kacls keys backup.

  - interval: 1m
    input_series:
      - {series: 'kacls_config_last_reload_successful{tenant="a"}', values: '0x9'}
      - {series: 'kacls_config_last_reload_successful{tenant="b"}', values: '0x2 1x7'}
    alert_rule_test:
      - {alertname: KaclsReloadRefused, eval_time: 4m}
      - alertname: KaclsReloadRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: The last reload was refused, and the next start may be too.

  - interval: 1m
    input_series:
      - {series: 'kacls_chore_failing{tenant="a"}', values: '1x9'}
      - {series: 'kacls_chore_failing{tenant="b"}', values: '1x2 0x7'}
    alert_rule_test:
      - {alertname: KaclsChoreFailing, eval_time: 4m}
      - alertname: KaclsChoreFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: Background work is failing. The service's log says why.

  - interval: 1m
    input_series:
      - {series: 'kacls_state_healings_total{tenant="a"}', values: '1x99'}
      - {series: 'kacls_state_healings_total{tenant="b"}', values: '0x99'}
      - {series: 'kacls_fork_entries{tenant="a"}', values: '2x9 0x89'}
      - {series: 'kacls_refusals_total{tenant="a", code="key_version_unknown"}', values: '0 1x98'}
      - {series: 'kacls_refusals_total{tenant="b", code="key_version_unknown"}', values: '0x99'}
    alert_rule_test:
      - {alertname: KaclsStateHealed, eval_time: 90m}
      - {alertname: KaclsKeyMissing, eval_time: 90m}
      - {alertname: KaclsFork, eval_time: 90m}
      - alertname: KaclsStateHealed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: Stored data was rolled back, lost or damaged, and was repaired. If nobody restored anything, find out who changed it.
      - alertname: KaclsFork
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations: {summary: "Another deployment, such as a clone, has written to the mirror in backup.dir. See kacls fork list."}
      - alertname: KaclsKeyMissing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: a, code: key_version_unknown}
            exp_annotations:
              summary: A wrapped key needs a key that the keyring lacks. Run kacls doctor.

  - interval: 1m
    input_series:
      - {series: 'kacls_limits_met_total{tenant="a"}', values: '0x20 1x40'}
      - {series: 'kacls_limits_met_total{tenant="b"}', values: '1x60'}
      - {series: 'kacls_takeouts_waiting{tenant="a"}', values: '0x20 1x9 0x30'}
      - {series: 'kacls_takeouts_waiting{tenant="b"}', values: '0x60'}
      - {series: 'kacls_requests_total{tenant="a", method="privilegedunwrap", status="200"}', values: '0x20 5x40'}
      - {series: 'kacls_requests_total{tenant="b", method="privilegedunwrap", status="200"}', values: '5x60'}
      - {series: 'kacls_key_versions{tenant="a", state="disabled"}', values: '0x20 1x40'}
      - {series: 'kacls_key_versions{tenant="b", state="disabled"}', values: '1x60'}
      - {series: 'kacls_blocks{tenant="a"}', values: '1x20 0x40'}
      - {series: 'kacls_blocks{tenant="b"}', values: '1x60'}
    alert_rule_test:
      - {alertname: KaclsLimitMet, eval_time: 50m}
      - alertname: KaclsLimitMet
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: a}
            exp_annotations:
              summary: A user has opened more documents than a limit allows. Run kacls audit search --operation limit.met.
      - {alertname: KaclsTakeoutWaiting, eval_time: 50m}
      - alertname: KaclsTakeoutWaiting
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: A takeout waits for approval in the console.
      - {alertname: KaclsPrivilegedUse, eval_time: 50m}
      - alertname: KaclsPrivilegedUse
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: Privileged methods are in use. Check that an export, import or migration is expected.
      - {alertname: KaclsKeysChanged, eval_time: 50m}
      - alertname: KaclsKeysChanged
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: A key version was added, rotated, disabled, enabled or destroyed. Run kacls keys list.
      - {alertname: KaclsBlocksChanged, eval_time: 50m}
      - alertname: KaclsBlocksChanged
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: a}
            exp_annotations:
              summary: A block was added or removed. Run kacls block list.
