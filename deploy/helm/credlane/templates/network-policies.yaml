{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $control := include "credlane.controlName" . }}
{{- if .Values.control.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "credlane.metadata" (dict "chart" . "name" $control) | nindent 2 }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: {{ quote $control }} }
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        {{- /* In any namespace, since other releases' sidecars may follow this control plane. */}}
        - namespaceSelector: {}
          podSelector:
            matchExpressions: [{ key: credlane/agent, operator: Exists }]
        {{- range $policy.control.from }}
        - {{ toJson . }}
        {{- end }}
      ports: [{ port: 8422 }]
    {{- include "credlane.metricsIngress" . | nindent 4 }}
  egress:
    {{- include "credlane.dnsEgress" . | nindent 4 }}
    {{- range $policy.control.egress }}
    - {{ toJson . }}
    {{- end }}
{{- end }}
{{- range $name, $_ := .Values.agents }}
{{- $this := dict "chart" $ "name" $name }}
{{- $agent := include "credlane.agent" $this | fromJson }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "credlane.metadata" (dict "chart" $ "name" (printf "%s-credlane" $name) "namespace" $agent.namespace) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "credlane.podLabels" $this | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- if or $policy.metricsFrom $agent.ingress }}
  ingress:
    {{- include "credlane.metricsIngress" $ | nindent 4 }}
    {{- range $agent.ingress }}
    - {{ toJson . }}
    {{- end }}
  {{- end }}
  egress:
    {{- include "credlane.dnsEgress" $ | nindent 4 }}
    {{- /* A policy sees the replica's port, not the Service's. */}}
    - ports: [{ port: 8422 }]
      to:
        {{- if $.Values.sidecar.controlUrl }}
        - namespaceSelector: {}
          podSelector:
            matchLabels: { app.kubernetes.io/component: credlane-control }
        {{- else }}
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ quote $.Release.Namespace }} }
          podSelector:
            matchLabels: { app.kubernetes.io/name: {{ quote $control }} }
        {{- end }}
    {{- range $policy.agents.egress }}
    - {{ toJson . }}
    {{- end }}
{{- end }}
{{- end }}
