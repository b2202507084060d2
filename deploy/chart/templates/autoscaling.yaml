{{- if .Values.autoscaling.enabled }}
{{- $backlog := .Values.autoscaling.backlog }}
{{- $kafka := .Values.autoscaling.kafka }}
{{- if not (or $backlog.prometheus $kafka.brokers) }}
{{- fail "Autoscaling needs a trigger: set autoscaling.backlog.prometheus or autoscaling.kafka.brokers." }}
{{- end }}
{{- $job := printf "{namespace=%q, keyloom_job=%q}" .Release.Namespace .Values.job }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "keyloom.metadata" . | nindent 2 }}
  {{- if .Values.stopped }}
  annotations:
    autoscaling.keda.sh/paused-replicas: "0"
  {{- end }}
spec:
  scaleTargetRef:
    name: {{ quote .Release.Name }}
  # Never zero: timers and calls need a worker, and only a worker reports the backlog.
  minReplicaCount: {{ .Values.autoscaling.minReplicas }}
  maxReplicaCount: {{ .Values.autoscaling.maxReplicas }}
  advanced:
    horizontalPodAutoscalerConfig:
      # A key group that moves starts with a cold cache and uploads a new base, so change slowly.
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 60
          policies:
            - { type: Percent, value: 100, periodSeconds: 120 }
        scaleDown:
          stabilizationWindowSeconds: 600
          policies:
            - { type: Pods, value: 1, periodSeconds: 120 }
  triggers:
    # KEDA leaves a job at zero while no trigger is active and one fails, as the queries do until a worker reports. This
    # one is active all day but for its last minute, so a stopped job starts again whatever the others say.
    - type: cron
      name: minimum
      metadata:
        timezone: Etc/UTC
        start: 0 0 * * *
        end: 59 23 * * *
        desiredReplicas: {{ max 1 .Values.autoscaling.minReplicas | quote }}
    {{- if $backlog.prometheus }}
    - type: prometheus
      name: backlog
      # The backlog is capped, so it tells that workers are lacking, but not how many: scale in proportion.
      metricType: Value
      metadata:
        serverAddress: {{ quote $backlog.prometheus }}
        query: max(avg_over_time(keyloom_backlog_bytes{{ $job }}[1m]) / keyloom_backlog_limit_bytes{{ $job }})
        threshold: {{ quote $backlog.share }}
        ignoreNullValues: "false"
    - type: prometheus
      name: busy
      metricType: AverageValue
      metadata:
        serverAddress: {{ quote $backlog.prometheus }}
        query: sum(rate(keyloom_event_loop_busy_seconds_total{{ $job }}[2m]))
        threshold: {{ quote $backlog.busyShare }}
        ignoreNullValues: "false"
    {{- end }}
    {{- if $kafka.brokers }}
    - type: kafka
      name: lag
      metadata:
        bootstrapServers: {{ quote $kafka.brokers }}
        consumerGroup: {{ required "The Kafka trigger needs autoscaling.kafka.group." $kafka.group | quote }}
        lagThreshold: {{ int64 $kafka.lagPerWorker | quote }}
        # Key groups share the work, so more workers than partitions are of use.
        allowIdleConsumers: "true"
      {{- with $kafka.authentication }}
      authenticationRef:
        name: {{ quote . }}
      {{- end }}
    {{- end }}
{{- end }}
