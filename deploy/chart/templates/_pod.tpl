{{/* What all pods of the release have in common. */}}
{{- define "keyloom.labels" -}}
app.kubernetes.io/name: keyloom
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "keyloom.workerLabels" -}}
{{ include "keyloom.labels" . }}
app.kubernetes.io/component: worker
{{- end }}

{{- define "keyloom.metadata" -}}
name: {{ .Release.Name | quote }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "keyloom.labels" . | nindent 2 }}
{{- end }}

{{- define "keyloom.pod" -}}
serviceAccountName: {{ .Release.Name | quote }}
automountServiceAccountToken: false
# A Service named keyloom would otherwise set KEYLOOM_PORT to its address.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  seccompProfile:
    type: RuntimeDefault
volumes:
  - name: tmp
    emptyDir: {}
  {{- with .Values.fileSecret }}
  - name: files
    secret:
      secretName: {{ quote . }}
  {{- end }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with .Values.nodeSelector }}
nodeSelector:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.tolerations }}
tolerations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* It ends within the list of variables, so that a container can add its own. */}}
{{- define "keyloom.container" -}}
image: "{{ .Values.image.repository }}:{{ include "keyloom.text" .Values.image.tag }}"
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
volumeMounts:
  - name: tmp
    mountPath: /tmp
  {{- if .Values.fileSecret }}
  - name: files
    mountPath: /etc/keyloom
    readOnly: true
  {{- end }}
envFrom:
  - secretRef:
      name: {{ quote .Values.secret }}
env:
  # Named, so that a pod without it does not start, rather than try to run a private Redis.
  - name: KEYLOOM_REDIS
    valueFrom:
      secretKeyRef:
        name: {{ quote .Values.secret }}
        key: KEYLOOM_REDIS
  - name: KEYLOOM_CHECKPOINTS
    value: {{ quote .Values.checkpoints }}
  {{- range $name, $value := omit .Values.env "NODE_OPTIONS" }}
  - name: {{ quote $name }}
    value: {{ include "keyloom.text" $value | quote }}
  {{- end }}
{{- end }}

{{/* Helm would print a large number from a values file with an exponent. */}}
{{- define "keyloom.text" -}}
{{ if kindIs "string" . }}{{ . }}{{ else }}{{ toJson . }}{{ end }}
{{- end }}
