{{- $monitoring := .Values.monitoring }}
{{- $name := include "credlane.name" . }}
{{- $metadata := include "credlane.metadata" (dict "chart" . "name" $name) | fromYaml }}
{{- $_ := mergeOverwrite $metadata.labels $monitoring.labels }}
{{- if $monitoring.podMonitor.enabled }}
{{- $namespaces := list .Release.Namespace }}
{{- range .Values.agents }}
{{- $namespaces = append $namespaces (.namespace | default $.Release.Namespace) }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{ toJson $metadata }}
spec:
  namespaceSelector:
    matchNames: {{ uniq $namespaces | toJson }}
  selector:
    matchLabels: { credlane/release: {{ quote .Release.Name }} }
  podMetricsEndpoints:
    - { port: status, path: /metrics, interval: {{ quote $monitoring.podMonitor.interval }} }
{{- end }}
{{- if $monitoring.alerts.enabled }}
{{- $ours := $monitoring.alerts.selector | default (printf `job="%s/%s"` .Release.Namespace $name) | trim | trimSuffix "," }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{ toJson $metadata }}
spec:
  groups:
    - name: credlane
      rules:
        {{- if .Values.control.enabled }}
        - alert: CredlaneControlPlaneDown
          expr: {{ printf "absent(credlane_database_up{%s} == 1)" $ours | quote }}
          for: 2m
          labels: { severity: critical }
          annotations:
            summary: No replica is up and has its database.
            description: Each rule stops working after its ttl. Check PostgreSQL, the replicas' logs and networkPolicy.metricsFrom.
        - alert: CredlaneDatabaseUnreachable
          expr: {{ printf "credlane_database_up{%s} == 0" $ours | quote }}
          for: 1m
          labels: { severity: warning }
          annotations:
            summary: A replica has lost PostgreSQL.
            description: Check the database, and that networkPolicy.control.egress has its port.
        {{- end }}
        - alert: CredlaneSidecarDisconnected
          expr: {{ printf "credlane_control_plane_up{%s} == 0" $ours | quote }}
          for: 1m
          labels: { severity: critical }
          annotations:
            summary: A sidecar has no feed from the control plane.
            description: No revocation reaches it, and each rule stops working after its ttl. Its log says why.
        - alert: CredlaneCredentialsFailing
          expr: {{ printf `rate(credlane_errors_total{%s,code=~"credential_unavailable|token_request_failed"}[5m]) > 0` $ours | quote }}
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: An agent's requests keep failing for want of a credential.
            description: The sidecar's audit log names the host. Store or reconnect its credential.
        - alert: CredlaneLimitReached
          expr: {{ printf "rate(credlane_limit_hits_total{%s}[5m]) > 0" $ours | quote }}
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: Requests keep being refused at a limit.
            description: The label `limit` names it. Raise it under `limits`, or slow the agent.
        - alert: CredlaneConfigRejected
          expr: {{ printf "increase(credlane_reload_failures_total{%s}[15m]) > 0" $ours | quote }}
          labels: { severity: warning }
          annotations:
            summary: A sidecar rejected an edit of its file.
            description: It keeps its old rules, but a new pod will not start. Its log names the mistake.
        - alert: CredlaneAuditLinesLost
          expr: {{ printf "increase(credlane_audit_lines_lost_total{%s}[15m]) > 0" $ours | quote }}
          labels: { severity: warning }
          annotations:
            summary: A sidecar could not write some audit lines.
            description: Check what reads the container's standard output.
{{- end }}
