{{- range $name, $_ := .Values.agents }}
{{- $this := dict "chart" $ "name" $name }}
{{- $agent := include "credlane.agent" $this | fromJson }}
{{- $metadata := include "credlane.metadata" (dict "chart" $ "name" $name "namespace" $agent.namespace) }}
{{- with $agent.config }}
{{- $file := set . "agent" $agent.id }}
{{- $egress := $file.egress | default dict }}
{{- if and $.Values.sidecar.controlCa (kindIs "map" $egress) }}
{{- $key := hasKey $egress "ca_files" | ternary "ca_files" "caFiles" }}
{{- $listed := get $egress $key | default list }}
{{- if not (kindIs "slice" $listed) }}
{{- fail (printf "agents.%s.config.egress.%s is not a list: write it as [FILE]" $name $key) }}
{{- end }}
{{- $_ := set $file "egress" (set $egress $key (append $listed "control-ca.pem" | uniq)) }}
{{- end }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "credlane.metadata" (dict "chart" $ "name" (printf "%s-credlane" $name) "namespace" $agent.namespace) | nindent 2 }}
data:
  credlane.yaml: |
    {{- toYaml $file | nindent 4 }}
{{- end }}
{{- if not $agent.embedded }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- $metadata | nindent 2 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- $metadata | nindent 2 }}
spec:
  {{- if hasKey $agent "replicas" }}
  replicas: {{ int $agent.replicas }}
  {{- end }}
  selector:
    matchLabels: { app.kubernetes.io/name: {{ quote $name }} }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: {{ quote $name }}
        {{- include "credlane.podLabels" $this | nindent 8 }}
      annotations:
        {{- include "credlane.podAnnotations" $this | nindent 8 }}
    spec:
      serviceAccountName: {{ quote $name }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      {{- range $key, $value := merge (pick $agent "nodeSelector" "tolerations") (pick $.Values "imagePullSecrets") }}
      {{- with $value }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      initContainers:
        {{- include "credlane.initContainers" $this | indent 8 }}
      containers:
        - name: agent
          image: {{ quote $agent.image }}
          {{- range $key, $words := pick $agent "command" "args" }}
          {{ $key }}: {{ toJson $words }}
          {{- end }}
          env:
            {{- include "credlane.agentEnv" $this | indent 12 }}
          securityContext:
            runAsUser: {{ $agent.user | default 1000 | int }}
            runAsGroup: {{ $agent.user | default 1000 | int }}
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          resources: {{ $agent.resources | default (dict "requests" (dict "cpu" "250m" "memory" "256Mi")) | toJson }}
          volumeMounts:
            {{- include "credlane.agentMounts" $this | nindent 12 }}
      volumes:
        {{- include "credlane.volumes" $this | indent 8 }}
{{- end }}
{{- end }}
