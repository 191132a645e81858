{{- if .Values.spiffe.clusterSPIFFEID.enabled }}
{{- range $name, $_ := .Values.agents }}
{{- $this := dict "chart" $ "name" $name }}
{{- $agent := include "credlane.agent" $this | fromJson }}
---
apiVersion: spire.spiffe.io/v1alpha1
kind: ClusterSPIFFEID
metadata:
  name: {{ printf "credlane.%s.%s" $agent.namespace $name | quote }}
  labels:
    {{- include "credlane.labels" $ | nindent 4 }}
spec:
  {{- with $.Values.spiffe.clusterSPIFFEID.className }}
  className: {{ quote . }}
  {{- end }}
  spiffeIDTemplate: {{ quote $agent.spiffeId }}
  namespaceSelector:
    matchLabels: { kubernetes.io/metadata.name: {{ quote $agent.namespace }} }
  podSelector:
    matchLabels:
      {{- include "credlane.podLabels" $this | nindent 6 }}
  {{- /* The sidecar gets the SVID, and the agent's container does not. */}}
  workloadSelectorTemplates: ["k8s:container-name:credlane"]
{{- end }}
{{- end }}
