# Prometheus rules for relays that are scraped, at --admin-listen, under the job `fleetkey`.
groups:
  - name: fleetkey
    rules:
      - alert: RelayDown
        expr: up{job="fleetkey"} == 0
        for: 2m
        labels: {severity: page}
        annotations: {action: "Run `systemctl status fleetkey-relay`."}
      - alert: WritesDoNotCommit
        expr: fleetkey_store_writable == 0 or fleetkey_oldest_write_seconds > 10
        for: 1m
        labels: {severity: page}
        annotations: {action: "Read the relay's log, then check the disk, the pool and the standby."}
      - alert: StoreFaults
        expr: increase(fleetkey_store_faults_total[5m]) > 0
        for: 15m
        labels: {severity: ticket}
        annotations: {action: "Read the relay's log."}
      - alert: ClientsTurnedAway
        expr: sum without (status, code) (rate(fleetkey_problems_total{status=~"429|503"}[5m])) > 1
        for: 10m
        labels: {severity: ticket}
        annotations: {action: "Raise the relay's limits, or add a replica."}
      - alert: CredentialEnds
        expr: >-
          min by (job) (fleetkey_next_expiry_seconds{kind="credential"}) < 30 * 86400
          or max by (job) (fleetkey_expired_credentials) > 0
        labels: {severity: ticket}
        annotations: {action: "Run `fleetkey authority renew` or `revoke`, then `publish`."}
      - alert: KeyEnds
        expr: min by (job) (fleetkey_next_expiry_seconds{kind="key"}) < 7 * 86400
        for: 1h
        labels: {severity: ticket}
        annotations: {action: "Run `fleetkey querier sync`."}
      - alert: CertificateEnds
        expr: fleetkey_next_expiry_seconds{kind="certificate"} < 14 * 86400
        labels: {severity: ticket}
        annotations: {action: "Renew the TLS certificate, then run `systemctl reload fleetkey-relay`."}
      # Lengthen this for a fleet whose devices wake less often.
      - alert: QueryStalled
        expr: max by (job) (fleetkey_stalled_queries) > 0
        for: 6h
        labels: {severity: ticket}
        annotations: {action: "See the status page. A device must visit to merge the answers."}
      # It never falls, unless the store was restored or has failed over to a standby that was behind.
      - alert: RevocationLost
        expr: fleetkey_revocation_number < max_over_time(fleetkey_revocation_number[7d])
        labels: {severity: page}
        annotations: {action: "Run `fleetkey authority publish`."}
      - alert: BuildsDiffer
        expr: count by (job) (count by (job, version, protocol, schema) (fleetkey_build_info)) > 1
        for: 1h
        labels: {severity: ticket}
        annotations: {action: "Finish the upgrade."}
