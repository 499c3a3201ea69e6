# Example Prometheus alert rules. docs/monitoring.md says what each means, and what to do.
# They expect every node to be scraped under a job named "tigerchat".
groups:
  - name: tigerchat
    rules:
      - alert: TigerChatNodeDown
        expr: up{job="tigerchat"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer. One more failure may stop chat."

      - alert: TigerChatNoPrimary
        expr: max by (job, group) (tigerchat_group_is_primary) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Group {{ $labels.group }} has no primary, and takes no writes."

      - alert: TigerChatPeerUnreachable
        expr: tigerchat_peer_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no link to node {{ $labels.peer }}."

      - alert: TigerChatReplicaBehind
        expr: tigerchat_backup_lag_ops > 100
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.peer }} is {{ $value }} ops behind in group {{ $labels.group }}."

      - alert: TigerChatFrequentViewChanges
        expr: max by (job, group) (delta(tigerchat_group_view[10m])) > 10
        labels: { severity: warning }
        annotations:
          summary: "Group {{ $labels.group }} keeps changing its primary."

      - alert: TigerChatSlowCommits
        expr: >
          histogram_quantile(0.99,
            sum by (job, le) (rate(tigerchat_send_duration_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One send in a hundred takes over 250 ms."

      - alert: TigerChatSendsFailing
        expr: rate(tigerchat_send_errors_total{code=~"unavailable|disk_full"}[5m]) > 0
        for: 6m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is refusing sends as {{ $labels.code }}."

      - alert: TigerChatDiskLow
        expr: tigerchat_disk_free_bytes / tigerchat_disk_size_bytes < 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of its disk left."

      - alert: TigerChatDiskFull
        expr: max by (job, instance) (tigerchat_group_disk_full) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no room for more writes."

      - alert: TigerChatStorageDamaged
        expr: increase(tigerchat_incidents_total{kind="damageFound"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has found damage in its files."

      - alert: TigerChatHistoryForked
        expr: tigerchat_sync_forks > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} and a peer hold different histories of a room."

      - alert: TigerChatMirrorBehind
        expr: tigerchat_mirror_current == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The mirror {{ $labels.instance }} has not been current for 15 minutes."

      - alert: TigerChatPeerRefused
        expr: increase(tigerchat_incidents_total{kind="peerRefused"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has refused a connection or a frame on its peer port."

      - alert: TigerChatClockSkew
        expr: increase(tigerchat_incidents_total{kind="clockSkew"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The clock of {{ $labels.instance }} differs from a peer's."

      - alert: TigerChatLeftDrained
        expr: tigerchat_draining == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has been drained for an hour."

      - alert: TigerChatCertificateExpiring
        expr: tigerchat_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 30 days."
