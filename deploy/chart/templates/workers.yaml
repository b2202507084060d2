{{- /* Buffers, two more threads and Node itself live outside the heap. The young generation is held to Node 20's
  size, since later releases let it take several times as much. */}}
{{- $heapMib := div (mul (sub .Values.memoryMib 512) 3) 4 }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keyloom.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ ternary 0 .Values.replicas .Values.stopped }}
  {{- end }}
  # A new worker that is refused never becomes ready, and then no old one is stopped. All new ones start at once,
  # since after a change to the job's graph the old ones hand every key group over.
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 100%
      maxUnavailable: 0
  minReadySeconds: 10
  selector:
    matchLabels:
      {{- include "keyloom.workerLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keyloom.workerLabels" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "keyloom.pod" . | nindent 6 }}
      # 5 s for the Service to drop the pod, 10 s for the handover, and some to spare.
      terminationGracePeriodSeconds: 30
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "keyloom.workerLabels" . | nindent 14 }}
      containers:
        - name: worker
          args: {{ concat (list "run" .Values.file) .Values.args | toJson }}
          {{- include "keyloom.container" . | nindent 10 }}
            - name: KEYLOOM_HOST
              value: 0.0.0.0
            - name: KEYLOOM_PORT
              value: "8080"
            - name: KEYLOOM_CACHE_MIB
              value: {{ div $heapMib 3 | quote }}
            - name: NODE_OPTIONS
              value: {{ printf "--max-old-space-size=%d --max-semi-space-size=16 %s" $heapMib (get .Values.env "NODE_OPTIONS") | trim | quote }}
            {{- with .Values.from }}
            - name: KEYLOOM_FROM
              value: {{ quote . }}
            {{- end }}
          ports:
            - name: http
              containerPort: 8080
          resources:
            requests:
              cpu: {{ quote .Values.cpu }}
              memory: {{ int .Values.memoryMib }}Mi
            limits:
              memory: {{ int .Values.memoryMib }}Mi
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          # It does not depend on Redis, and outlasts the 60 s for which a computing handler keeps its lease.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 2
          lifecycle:
            preStop:
              exec:
                command: [sleep, "5"]
          terminationMessagePolicy: FallbackToLogsOnError
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "keyloom.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  # While Redis is down no worker is ready, which must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "keyloom.workerLabels" . | nindent 6 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "keyloom.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "keyloom.workerLabels" . | nindent 4 }}
  ports:
    - name: http
      port: 8080
      targetPort: http
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "keyloom.metadata" . | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
