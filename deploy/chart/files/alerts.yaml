groups:
  - name: keyloom
    rules:
      # A job without workers has no series, so this remembers for six hours that it had some.
      - alert: KeyloomJobDown
        expr: |
          group by (namespace, keyloom_job) (last_over_time(keyloom_joined[6h]))
            unless group by (namespace, keyloom_job) (keyloom_joined == 1)
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: No worker runs {{ $labels.keyloom_job }}. Read the workers' logs, and check Redis.

      - alert: KeyloomWorkerNotJoined
        expr: max by (namespace, keyloom_job, instance) (keyloom_joined) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot join {{ $labels.keyloom_job }}. Its log says why."

      - alert: KeyloomKeyGroupsUnowned
        expr: |
          sum by (namespace, keyloom_job) (keyloom_key_groups)
            < max by (namespace, keyloom_job) (keyloom_job_key_groups)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Key groups of {{ $labels.keyloom_job }} have no owner, or Prometheus does not reach it.

      - alert: KeyloomBacklogFull
        expr: |
          max by (namespace, keyloom_job) (avg_over_time(keyloom_backlog_bytes[5m]) / keyloom_backlog_limit_bytes) > 0.8
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.keyloom_job }} does not keep up. keyloom doctor names the slow step or the hot key."

      - alert: KeyloomKeysFull
        expr: sum by (namespace, keyloom_job, operator) (keyloom_full_keys) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Keys of {{ $labels.operator }} in {{ $labels.keyloom_job }} are full. keyloom doctor names one.

      # From half of the budget on, held keys are full much sooner.
      - alert: KeyloomHeldBytesHigh
        expr: |
          sum by (namespace, keyloom_job, instance) (keyloom_held_bytes)
            / max by (namespace, keyloom_job, instance) (keyloom_held_limit_bytes) > 0.4
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Held keys on {{ $labels.instance }} of {{ $labels.keyloom_job }} are short of room. Run keyloom doctor.

      - alert: KeyloomOutputFull
        expr: |
          max by (namespace, keyloom_job) (
            avg_over_time(keyloom_undelivered_output_bytes[5m]) / keyloom_backlog_limit_bytes
          ) > 0.8
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Undelivered output holds {{ $labels.keyloom_job }} up. Check its sinks and its checkpoints.

      # Over ten minutes' worth of reading, so that the threshold fits any rate.
      - alert: KeyloomSourceBehind
        expr: |
          sum by (namespace, keyloom_job, source) (keyloom_source_lag_records)
            > 600 * sum by (namespace, keyloom_job, source) (rate(keyloom_source_records_total[10m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.source }} of {{ $labels.keyloom_job }} is over ten minutes behind. Run keyloom doctor."

      - alert: KeyloomWatermarkBehind
        expr: max by (namespace, keyloom_job) (keyloom_watermark_lag_seconds) > 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Event time in {{ $labels.keyloom_job }} is over an hour behind. keyloom doctor names a split that holds it.

      - alert: KeyloomLateRecords
        expr: |
          sum by (namespace, keyloom_job, operator) (rate(keyloom_late_records_total[5m]))
            > 0.01 * sum by (namespace, keyloom_job, operator) (rate(keyloom_messages_total[5m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of records are late for {{ $labels.operator }} of {{ $labels.keyloom_job }}. Raise outOfOrder.

      - alert: KeyloomDeadLetters
        expr: sum by (namespace, keyloom_job) (keyloom_dead_letters_held) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.keyloom_job }} holds dead letters. Retry or discard them with keyloom dead-letters."

      - alert: KeyloomConnectorFailing
        expr: sum by (namespace, keyloom_job, connector) (increase(keyloom_connector_failures_total[3m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.connector }} of {{ $labels.keyloom_job }} keeps failing. keyloom status shows its error."

      # An idle job rightly takes no checkpoints, so this looks at how long changes have waited for one.
      - alert: KeyloomCheckpointsStalled
        expr: |
          max by (namespace, keyloom_job) (keyloom_uncheckpointed_seconds)
            > 300 + 2 * max by (namespace, keyloom_job) (keyloom_checkpoint_interval_seconds)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.keyloom_job }} completes no checkpoint, so its output waits. Check the store."

      - alert: KeyloomCheckpointsFailing
        expr: sum by (namespace, keyloom_job) (increase(keyloom_checkpoints_total{result="failed"}[15m])) > 2.5
        labels: { severity: warning }
        annotations:
          summary: Checkpoints of {{ $labels.keyloom_job }} fail. keyloom status shows the error.

      # A worker that restores as it starts may be at 1 by its first scrape, where increase() sees nothing.
      - alert: KeyloomRestored
        expr: |
          group by (namespace, keyloom_job) (
            increase(keyloom_restores_total[15m]) > 0
              or (keyloom_restores_total > 0 unless last_over_time(keyloom_restores_total[1h] offset 15m))
          )
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.keyloom_job }} was restored. Unless that was intended, find out why Redis lost data."

      - alert: KeyloomHeapNearLimit
        expr: |
          max by (namespace, keyloom_job, instance) (
            min_over_time(nodejs_heap_size_used_bytes[10m]) / keyloom_heap_limit_bytes
          ) > 0.7
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} of {{ $labels.keyloom_job }} is short of heap. Add memory or shrink its cache."
