# `promtool test rules` of this file shows that each rule fires, and that none does for a healthy
# fleet. The series are synthetic.
rule_files: [../../../../deploy/alerts.yml]
evaluation_interval: 5m
tests:
  - name: healthy
    interval: 1m
    input_series:
      - {series: 'up{job="fleetkey"}', values: 1x420}
      - {series: 'fleetkey_store_writable', values: 1x420}
      - {series: 'fleetkey_store_faults_total', values: 3x420}
      - {series: 'fleetkey_problems_total{status="503",code="unavailable"}', values: 0+1x420}
      - {series: 'fleetkey_next_expiry_seconds{kind="credential"}', values: 3000000x420}
      - {series: 'fleetkey_next_expiry_seconds{kind="key"}', values: 700000x420}
      - {series: 'fleetkey_next_expiry_seconds{kind="certificate"}', values: 1300000x420}
      - {series: 'fleetkey_stalled_queries', values: 0x360 1x60}
      - {series: 'fleetkey_revocation_number', values: 3x200 4x220}
      - {series: 'fleetkey_build_info{version="1"}', values: 1x420}
      - {series: 'fleetkey_oldest_write_seconds', values: 0x420}
      - {series: 'fleetkey_expired_credentials', values: 0x420}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 7h
        exp_samples: []
  - name: broken
    interval: 1m
    input_series:
      - {series: 'up{job="fleetkey"}', values: 0x420}
      - {series: 'fleetkey_store_writable', values: 0x420}
      - {series: 'fleetkey_store_faults_total', values: 0+1x420}
      - {series: 'fleetkey_problems_total{status="503",code="unavailable"}', values: 0+600x420}
      - {series: 'fleetkey_next_expiry_seconds{kind="credential"}', values: 2000000x420}
      - {series: 'fleetkey_next_expiry_seconds{kind="key"}', values: -5x420}
      - {series: 'fleetkey_next_expiry_seconds{kind="certificate"}', values: 1000000x420}
      - {series: 'fleetkey_stalled_queries', values: 1x420}
      - {series: 'fleetkey_revocation_number', values: 4x200 3x220}
      - {series: 'fleetkey_build_info{version="1"}', values: 1x420}
      - {series: 'fleetkey_build_info{version="2"}', values: 1x420}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 7h
        exp_samples:
          - {labels: '{alertname="RelayDown"}', value: 1}
          - {labels: '{alertname="WritesDoNotCommit"}', value: 1}
          - {labels: '{alertname="StoreFaults"}', value: 1}
          - {labels: '{alertname="ClientsTurnedAway"}', value: 1}
          - {labels: '{alertname="CredentialEnds"}', value: 1}
          - {labels: '{alertname="KeyEnds"}', value: 1}
          - {labels: '{alertname="CertificateEnds"}', value: 1}
          - {labels: '{alertname="QueryStalled"}', value: 1}
          - {labels: '{alertname="RevocationLost"}', value: 1}
          - {labels: '{alertname="BuildsDiffer"}', value: 1}
  - name: broken in other ways
    interval: 1m
    input_series:
      - {series: 'fleetkey_oldest_write_seconds', values: 20x420}
      - {series: 'fleetkey_expired_credentials', values: 1x420}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 7h
        exp_samples:
          - {labels: '{alertname="WritesDoNotCommit"}', value: 1}
          - {labels: '{alertname="CredentialEnds"}', value: 1}
