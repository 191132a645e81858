{{- define "credlane.name" -}}
{{ contains "credlane" .Release.Name | ternary .Release.Name (printf "%s-credlane" .Release.Name) | trunc 55 | trimSuffix "-" }}
{{- end }}

{{- define "credlane.controlName" -}}
{{ include "credlane.name" . }}-control
{{- end }}

{{- define "credlane.serviceUrl" -}}
https://{{ include "credlane.controlName" . }}.{{ .Release.Namespace }}.svc
{{- end }}

{{/* Takes `chart`, `name`, and `namespace` if that is not the release's. */}}
{{- define "credlane.metadata" -}}
name: {{ .name | quote }}
namespace: {{ .namespace | default .chart.Release.Namespace | quote }}
labels:
  {{- include "credlane.labels" .chart | nindent 2 }}
{{- end }}

{{- define "credlane.labels" -}}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service | quote }}
app.kubernetes.io/part-of: credlane
{{- end }}

{{/* Takes `chart` and `image`. */}}
{{- define "credlane.image" -}}
{{ printf "%s:%s" .image.repository (.image.tag | default .chart.Chart.AppVersion) | quote }}
{{- end }}

{{/* The entries for `env` and `secretEnv`. Each $ is doubled, or the kubelet would expand it. */}}
{{- define "credlane.env" -}}
{{- range $name, $value := .env }}
- { name: {{ toJson $name }}, value: {{ replace "$" "$$" $value | toJson }} }
{{- end }}
{{- range $name, $source := .secretEnv }}
- { name: {{ toJson $name }}, valueFrom: { secretKeyRef: {{ toJson $source }} } }
{{- end }}
{{- end }}

{{- define "credlane.confined" -}}
runAsUser: 65532
runAsGroup: 65532
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: { drop: [ALL] }
{{- end }}

{{- define "credlane.dnsEgress" -}}
- ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
{{- end }}

{{- define "credlane.metricsIngress" -}}
{{- with .Values.networkPolicy.metricsFrom -}}
- from: {{ toJson . }}
  ports: [{ port: 8423 }]
{{- end }}
{{- end }}
