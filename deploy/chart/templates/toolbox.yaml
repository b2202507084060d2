{{- if .Values.toolbox }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}-toolbox
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  replicas: 1
  selector:
    matchLabels:
      {{- include "keyloom.labels" . | nindent 6 }}
      app.kubernetes.io/component: toolbox
  template:
    metadata:
      labels:
        {{- include "keyloom.labels" . | nindent 8 }}
        app.kubernetes.io/component: toolbox
    spec:
      {{- include "keyloom.pod" . | nindent 6 }}
      # As the first process of a container, sleep ignores SIGTERM.
      terminationGracePeriodSeconds: 1
      containers:
        - name: toolbox
          command: [sleep, infinity]
          {{- include "keyloom.container" . | nindent 10 }}
            - name: KEYLOOM_JOB
              value: {{ quote .Values.job }}
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
            limits:
              memory: 512Mi
{{- end }}
