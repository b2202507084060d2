# For `promtool test rules`. The job `sick` has each problem; the job `well` comes close, and must stay quiet.
rule_files:
  - ../../deploy/chart/files/alerts.yaml
tests:
  - name: all workers are gone
    interval: 1m
    input_series:
      - { series: 'keyloom_joined{keyloom_job="sick", instance="a"}', values: 1x5 stale }
      - { series: 'keyloom_joined{keyloom_job="well", instance="a"}', values: 1x5 stale }
      - { series: 'keyloom_joined{keyloom_job="well", instance="b"}', values: 1x60 }
    alert_rule_test:
      - { eval_time: 8m, alertname: KeyloomJobDown, exp_alerts: [] }
      - eval_time: 50m
        alertname: KeyloomJobDown
        exp_alerts:
          - exp_labels: { severity: critical, keyloom_job: sick }
            exp_annotations:
              summary: No worker runs sick. Read the workers' logs, and check Redis.

  - name: the only worker has lost Redis
    interval: 1m
    input_series:
      - { series: 'keyloom_joined{keyloom_job="sick", instance="a"}', values: 1x5 0x20 }
    alert_rule_test:
      - { eval_time: 8m, alertname: KeyloomJobDown, exp_alerts: [] }
      - eval_time: 10m
        alertname: KeyloomJobDown
        exp_alerts:
          - exp_labels: { severity: critical, keyloom_job: sick }
            exp_annotations:
              summary: No worker runs sick. Read the workers' logs, and check Redis.

  - name: one worker does not join
    interval: 1m
    input_series:
      - { series: 'keyloom_joined{keyloom_job="sick", instance="a"}', values: 0x20 }
      - { series: 'keyloom_joined{keyloom_job="sick", instance="b"}', values: 1x20 }
      - { series: 'keyloom_joined{keyloom_job="well", instance="a"}', values: 0x5 1x15 }
    alert_rule_test:
      - { eval_time: 9m, alertname: KeyloomWorkerNotJoined, exp_alerts: [] }
      - eval_time: 11m
        alertname: KeyloomWorkerNotJoined
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick, instance: a }
            exp_annotations:
              summary: a cannot join sick. Its log says why.

  - name: key groups stay without an owner
    interval: 1m
    input_series:
      - { series: 'keyloom_key_groups{keyloom_job="sick", instance="a"}', values: 64x10 }
      - { series: 'keyloom_job_key_groups{keyloom_job="sick", instance="a"}', values: 128x10 }
      - { series: 'keyloom_key_groups{keyloom_job="well", instance="a"}', values: 64x10 }
      - { series: 'keyloom_job_key_groups{keyloom_job="well", instance="a"}', values: 128x10 }
      - { series: 'keyloom_key_groups{keyloom_job="well", instance="b"}', values: 64x10 }
      - { series: 'keyloom_job_key_groups{keyloom_job="well", instance="b"}', values: 128x10 }
    alert_rule_test:
      - { eval_time: 4m, alertname: KeyloomKeyGroupsUnowned, exp_alerts: [] }
      - eval_time: 6m
        alertname: KeyloomKeyGroupsUnowned
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick }
            exp_annotations:
              summary: Key groups of sick have no owner, or Prometheus does not reach it.

  - name: the backlog stays full
    interval: 1m
    input_series:
      - { series: 'keyloom_backlog_bytes{keyloom_job="sick", instance="a"}', values: 100x7 60 100x20 }
      - { series: 'keyloom_backlog_limit_bytes{keyloom_job="sick", instance="a"}', values: 100x30 }
      - { series: 'keyloom_backlog_bytes{keyloom_job="well", instance="a"}', values: 70x30 }
      - { series: 'keyloom_backlog_limit_bytes{keyloom_job="well", instance="a"}', values: 100x30 }
      - { series: 'keyloom_backlog_bytes{keyloom_job="well", instance="b"}', values: 70x30 }
      - { series: 'keyloom_backlog_limit_bytes{keyloom_job="well", instance="b"}', values: 100x30 }
    alert_rule_test:
      - { eval_time: 14m, alertname: KeyloomBacklogFull, exp_alerts: [] }
      - eval_time: 16m
        alertname: KeyloomBacklogFull
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick }
            exp_annotations:
              summary: sick does not keep up. keyloom doctor names the slow step or the hot key.

  - name: output is not delivered
    interval: 1m
    input_series:
      - { series: 'keyloom_undelivered_output_bytes{keyloom_job="sick", instance="a"}', values: 100x7 60 100x20 }
      - { series: 'keyloom_backlog_limit_bytes{keyloom_job="sick", instance="a"}', values: 100x30 }
      - { series: 'keyloom_undelivered_output_bytes{keyloom_job="well", instance="a"}', values: 70x30 }
      - { series: 'keyloom_backlog_limit_bytes{keyloom_job="well", instance="a"}', values: 100x30 }
      - { series: 'keyloom_undelivered_output_bytes{keyloom_job="well", instance="b"}', values: 70x30 }
      - { series: 'keyloom_backlog_limit_bytes{keyloom_job="well", instance="b"}', values: 100x30 }
    alert_rule_test:
      - { eval_time: 14m, alertname: KeyloomOutputFull, exp_alerts: [] }
      - eval_time: 16m
        alertname: KeyloomOutputFull
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick }
            exp_annotations:
              summary: Undelivered output holds sick up. Check its sinks and its checkpoints.

  - name: a source is far behind
    interval: 1m
    input_series:
      - { series: 'keyloom_source_lag_records{keyloom_job="sick", source="in"}', values: 7000x40 }
      - { series: 'keyloom_source_records_total{keyloom_job="sick", source="in"}', values: 0+600x40 }
      - { series: 'keyloom_source_lag_records{keyloom_job="well", source="in"}', values: 7000x40 }
      - { series: 'keyloom_source_records_total{keyloom_job="well", source="in"}', values: 0+900x40 }
    alert_rule_test:
      - { eval_time: 14m, alertname: KeyloomSourceBehind, exp_alerts: [] }
      - eval_time: 30m
        alertname: KeyloomSourceBehind
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick, source: in }
            exp_annotations:
              summary: in of sick is over ten minutes behind. Run keyloom doctor.

  - name: event time stands still
    interval: 1m
    input_series:
      - { series: 'keyloom_watermark_lag_seconds{keyloom_job="sick"}', values: 3000+60x40 }
      - { series: 'keyloom_watermark_lag_seconds{keyloom_job="well"}', values: 3000x40 }
    alert_rule_test:
      - { eval_time: 20m, alertname: KeyloomWatermarkBehind, exp_alerts: [] }
      - eval_time: 30m
        alertname: KeyloomWatermarkBehind
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick }
            exp_annotations:
              summary: Event time in sick is over an hour behind. keyloom doctor names a split that holds it.

  - name: many records are late
    interval: 1m
    input_series:
      - { series: 'keyloom_late_records_total{keyloom_job="sick", operator="w"}', values: 0+20x30 }
      - { series: 'keyloom_messages_total{keyloom_job="sick", operator="w"}', values: 0+1000x30 }
      - { series: 'keyloom_late_records_total{keyloom_job="well", operator="w"}', values: 0+5x30 }
      - { series: 'keyloom_messages_total{keyloom_job="well", operator="w"}', values: 0+1000x30 }
    alert_rule_test:
      - { eval_time: 14m, alertname: KeyloomLateRecords, exp_alerts: [] }
      - eval_time: 20m
        alertname: KeyloomLateRecords
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick, operator: w }
            exp_annotations:
              summary: Over 1% of records are late for w of sick. Raise outOfOrder.

  - name: a key stays full
    interval: 1m
    input_series:
      - { series: 'keyloom_full_keys{keyloom_job="sick", operator="hook"}', values: 1x20 }
      - { series: 'keyloom_full_keys{keyloom_job="well", operator="hook"}', values: 1x10 0x10 }
    alert_rule_test:
      - { eval_time: 14m, alertname: KeyloomKeysFull, exp_alerts: [] }
      - eval_time: 16m
        alertname: KeyloomKeysFull
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick, operator: hook }
            exp_annotations:
              summary: Keys of hook in sick are full. keyloom doctor names one.

  - name: held keys take much of a worker's budget
    interval: 1m
    input_series:
      - { series: 'keyloom_held_bytes{keyloom_job="sick", instance="a", operator="hook"}', values: 25x20 }
      - { series: 'keyloom_held_bytes{keyloom_job="sick", instance="a", operator="mail"}', values: 20x20 }
      - { series: 'keyloom_held_limit_bytes{keyloom_job="sick", instance="a"}', values: 100x20 }
      - { series: 'keyloom_held_bytes{keyloom_job="well", instance="a", operator="hook"}', values: 35x20 }
      - { series: 'keyloom_held_limit_bytes{keyloom_job="well", instance="a"}', values: 100x20 }
    alert_rule_test:
      - { eval_time: 14m, alertname: KeyloomHeldBytesHigh, exp_alerts: [] }
      - eval_time: 16m
        alertname: KeyloomHeldBytesHigh
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick, instance: a }
            exp_annotations:
              summary: Held keys on a of sick are short of room. Run keyloom doctor.

  - name: dead letters wait
    interval: 1m
    input_series:
      - { series: 'keyloom_dead_letters_held{keyloom_job="sick"}', values: 1x10 }
      - { series: 'keyloom_dead_letters_held{keyloom_job="well"}', values: 1x2 0x8 }
    alert_rule_test:
      - { eval_time: 4m, alertname: KeyloomDeadLetters, exp_alerts: [] }
      - eval_time: 6m
        alertname: KeyloomDeadLetters
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick }
            exp_annotations:
              summary: sick holds dead letters. Retry or discard them with keyloom dead-letters.

  - name: a connector keeps failing
    interval: 1m
    input_series:
      - { series: 'keyloom_connector_failures_total{keyloom_job="sick", connector="out"}', values: 0+12x20 }
      - { series: 'keyloom_connector_failures_total{keyloom_job="well", connector="out"}', values: 0 12x20 }
    alert_rule_test:
      - { eval_time: 9m, alertname: KeyloomConnectorFailing, exp_alerts: [] }
      - eval_time: 12m
        alertname: KeyloomConnectorFailing
        exp_alerts:
          - exp_labels: { severity: critical, keyloom_job: sick, connector: out }
            exp_annotations:
              summary: out of sick keeps failing. keyloom status shows its error.

  - name: no checkpoint completes
    interval: 1m
    input_series:
      - { series: 'keyloom_uncheckpointed_seconds{keyloom_job="sick"}', values: 0+60x15 }
      - { series: 'keyloom_checkpoint_interval_seconds{keyloom_job="sick"}', values: 10x15 }
      - { series: 'keyloom_uncheckpointed_seconds{keyloom_job="well"}', values: 0+60x15 }
      - { series: 'keyloom_checkpoint_interval_seconds{keyloom_job="well"}', values: 900x15 }
    alert_rule_test:
      - { eval_time: 5m, alertname: KeyloomCheckpointsStalled, exp_alerts: [] }
      - eval_time: 10m
        alertname: KeyloomCheckpointsStalled
        exp_alerts:
          - exp_labels: { severity: critical, keyloom_job: sick }
            exp_annotations:
              summary: sick completes no checkpoint, so its output waits. Check the store.

  - name: checkpoints fail
    interval: 1m
    input_series:
      - { series: 'keyloom_checkpoints_total{keyloom_job="sick", result="failed"}', values: 0x15 1+1x10 }
      - { series: 'keyloom_checkpoints_total{keyloom_job="well", result="failed"}', values: 0x15 1x10 }
      - { series: 'keyloom_checkpoints_total{keyloom_job="well", result="abandoned"}', values: 0+1x25 }
    alert_rule_test:
      - { eval_time: 16m, alertname: KeyloomCheckpointsFailing, exp_alerts: [] }
      - eval_time: 20m
        alertname: KeyloomCheckpointsFailing
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick }
            exp_annotations:
              summary: Checkpoints of sick fail. keyloom status shows the error.

  - name: a running worker restores
    interval: 1m
    input_series:
      - { series: 'keyloom_restores_total{keyloom_job="sick"}', values: 0x20 1x40 }
      - { series: 'keyloom_restores_total{keyloom_job="well"}', values: 0x60 }
    alert_rule_test:
      - { eval_time: 20m, alertname: KeyloomRestored, exp_alerts: [] }
      - { eval_time: 40m, alertname: KeyloomRestored, exp_alerts: [] }
      - eval_time: 25m
        alertname: KeyloomRestored
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick }
            exp_annotations:
              summary: sick was restored. Unless that was intended, find out why Redis lost data.

  - name: a worker restores before its first scrape
    interval: 1m
    input_series:
      - { series: 'keyloom_restores_total{keyloom_job="sick"}', values: _x20 1x40 }
    alert_rule_test:
      - { eval_time: 40m, alertname: KeyloomRestored, exp_alerts: [] }
      - eval_time: 25m
        alertname: KeyloomRestored
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick }
            exp_annotations:
              summary: sick was restored. Unless that was intended, find out why Redis lost data.

  - name: the heap stays nearly full
    interval: 1m
    input_series:
      - { series: 'nodejs_heap_size_used_bytes{keyloom_job="sick", instance="a"}', values: 80x20 }
      - { series: 'keyloom_heap_limit_bytes{keyloom_job="sick", instance="a"}', values: 100x20 }
      - { series: 'nodejs_heap_size_used_bytes{keyloom_job="well", instance="a"}', values: 30+15x4 30+15x4 30+15x4 }
      - { series: 'keyloom_heap_limit_bytes{keyloom_job="well", instance="a"}', values: 100x20 }
    alert_rule_test:
      - { eval_time: 4m, alertname: KeyloomHeapNearLimit, exp_alerts: [] }
      - eval_time: 14m
        alertname: KeyloomHeapNearLimit
        exp_alerts:
          - exp_labels: { severity: warning, keyloom_job: sick, instance: a }
            exp_annotations:
              summary: a of sick is short of heap. Add memory or shrink its cache.
