# For `promtool test rules`. All is well for ten minutes, and then everything goes wrong.
rule_files: [../../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="tigerchat"}', values: 1x10 0x70 }
      - { series: 'tigerchat_group_is_primary{instance="a"}', values: 1x10 0x70 }
      - { series: 'tigerchat_group_is_primary{instance="b"}', values: 0x81 }
      - { series: tigerchat_peer_up, values: 1x10 0x70 }
      - { series: tigerchat_backup_lag_ops, values: 2x10 500x70 }
      - { series: tigerchat_group_view, values: 1x10 2+2x70 }
      - { series: 'tigerchat_send_duration_seconds_bucket{le="0.1"}', values: 0+100x10 1000x70 }
      - { series: 'tigerchat_send_duration_seconds_bucket{le="1"}', values: 0+100x81 }
      - { series: 'tigerchat_send_duration_seconds_bucket{le="+Inf"}', values: 0+100x81 }
      - { series: 'tigerchat_send_errors_total{code="unavailable"}', values: 0x10 1+1x70 }
      - { series: 'tigerchat_send_errors_total{code="forbidden"}', values: 0+9x81 }
      - { series: tigerchat_disk_size_bytes, values: 100x81 }
      - { series: tigerchat_disk_free_bytes, values: 50x10 5x70 }
      - { series: tigerchat_group_disk_full, values: 0x10 1x70 }
      - { series: 'tigerchat_incidents_total{kind="damageFound"}', values: 0x10 1+1x70 }
      - { series: 'tigerchat_incidents_total{kind="peerRefused"}', values: 0x10 1+1x70 }
      - { series: 'tigerchat_incidents_total{kind="clockSkew"}', values: 0x10 1+1x70 }
      - { series: tigerchat_sync_forks, values: 0x10 1x70 }
      - { series: tigerchat_mirror_current, values: 1x10 0x70 }
      - { series: tigerchat_draining, values: 0x10 1x70 }
      - { series: tigerchat_certificate_expiry_timestamp_seconds, values: 2594000x81 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 10m, exp_samples: [] }
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 80m
        exp_samples: [{ labels: "{}", value: 16 }]
