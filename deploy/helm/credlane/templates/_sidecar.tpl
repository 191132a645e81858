{{/*
The parts of an agent's pod, for this chart and for one that embeds the sidecar. Each takes `chart`,
which is this chart's context, and `name`, which is a key of `agents`. See docs/helm.md.
*/}}

{{/* The agent's values with their defaults, as JSON. */}}
{{- define "credlane.agent" -}}
{{- if not (hasKey .chart.Values.agents .name) }}
{{- fail (printf "credlane has no agent named %s: add agents.%s.embedded=true to its values" .name .name) }}
{{- end }}
{{- $agent := deepCopy (get .chart.Values.agents .name) }}
{{- $id := $agent.id | default .name }}
{{- $defaults := dict "id" $id "namespace" .chart.Release.Namespace "sidecar" dict }}
{{- $_ := set $defaults "tokenSecret" (printf "%s-credlane" .name) }}
{{- $_ = set $defaults "spiffeId" (printf "spiffe://%s/agent/%s" .chart.Values.spiffe.trustDomain $id) }}
{{- merge $agent $defaults | toJson }}
{{- end }}

{{- define "credlane.podLabels" -}}
credlane/agent: {{ .name | quote }}
credlane/release: {{ .chart.Release.Name | quote }}
{{- end }}

{{/*
The agent's `podAnnotations`, and those that keep a cloud role to the sidecar. With that role, the agent
could read the secrets for itself. `containers` names the other containers, if they are not just `agent`.
*/}}
{{- define "credlane.podAnnotations" -}}
{{- $others := append (.containers | default (list "agent")) "firewall" }}
{{- $annotations := dict "eks.amazonaws.com/skip-containers" (join "," $others) }}
{{- $_ := set $annotations "azure.workload.identity/skip-containers" (join ";" $others) }}
{{- range $name, $value := (include "credlane.agent" . | fromJson).podAnnotations }}
{{- $_ := set $annotations $name $value }}
{{- end }}
{{- $lines := list }}
{{- range $name, $value := $annotations }}
{{- $lines = append $lines (printf "%s: %s" (toJson $name) (toJson $value)) }}
{{- end }}
{{- join "\n" $lines }}
{{- end }}

{{- define "credlane.initContainers" -}}
{{- $values := .chart.Values }}
{{- $agent := include "credlane.agent" . | fromJson }}
{{- if $values.firewall.enabled }}
- name: firewall
  image: {{ include "credlane.image" (dict "chart" .chart "image" $values.firewall.image) }}
  securityContext:
    runAsUser: 0
    runAsNonRoot: false
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: { drop: [ALL], add: [NET_ADMIN] }
  resources:
    requests: { cpu: 10m, memory: 16Mi }
    limits: { memory: 64Mi }
{{- end }}
- name: credlane
  image: {{ include "credlane.image" (dict "chart" .chart "image" $values.image) }}
  restartPolicy: Always
  args:
    - serve
    {{- if $agent.config }}
    - --config=/etc/credlane/credlane.yaml
    {{- else }}
    - {{ printf "--agent=%s" $agent.id | quote }}
    {{- end }}
    - {{ printf "--control-url=%s" ($values.sidecar.controlUrl | default (include "credlane.serviceUrl" .chart)) | quote }}
    - --status-listen=0.0.0.0:8423
  env:
    {{- if $values.spiffe.enabled }}
    - { name: SPIFFE_ENDPOINT_SOCKET, value: {{ printf "unix:///run/spiffe/%s" $values.spiffe.socket | quote }} }
    {{- end }}
    - name: CREDLANE_CONTROL_TOKEN
      valueFrom:
        secretKeyRef: { name: {{ $agent.tokenSecret | quote }}, key: token, optional: {{ $values.spiffe.enabled }} }
    {{- if and $values.sidecar.controlCa (not $agent.config) }}
    - { name: SSL_CERT_FILE, value: /etc/credlane/control-ca.pem }
    {{- /* SSL_CERT_FILE alone would replace the image's roots. */}}
    - { name: SSL_CERT_DIR, value: /etc/ssl/certs }
    {{- end }}
    {{- include "credlane.env" $agent.sidecar | indent 4 }}
  ports:
    - { name: status, containerPort: 8423 }
  startupProbe:
    httpGet: { path: /readyz, port: status }
    periodSeconds: 1
    failureThreshold: 300
  readinessProbe:
    httpGet: { path: /readyz, port: status }
  livenessProbe:
    httpGet: { path: /healthz, port: status }
    timeoutSeconds: 5
  securityContext:
    {{- include "credlane.confined" . | nindent 4 }}
  resources: {{ $agent.sidecar.resources | default $values.sidecar.resources | toJson }}
  volumeMounts:
    {{- if or $agent.config $values.sidecar.controlCa }}
    - { name: credlane-config, mountPath: /etc/credlane, readOnly: true }
    {{- end }}
    {{- if $values.spiffe.enabled }}
    - { name: credlane-spiffe, mountPath: /run/spiffe, readOnly: true }
    {{- end }}
    - { name: credlane-state, mountPath: /var/lib/credlane }
    - { name: credlane-trust, mountPath: /run/credlane }
    {{- range $agent.sidecar.volumeMounts }}
    - {{ toJson . }}
    {{- end }}
{{- end }}

{{- define "credlane.volumes" -}}
{{- $values := .chart.Values }}
{{- $agent := include "credlane.agent" . | fromJson }}
{{- if or $agent.config $values.sidecar.controlCa }}
- name: credlane-config
  projected:
    sources:
      {{- if $agent.config }}
      - configMap: { name: {{ printf "%s-credlane" .name | quote }} }
      {{- end }}
      {{- with $values.sidecar.controlCa }}
      - configMap: { name: {{ quote . }} }
      {{- end }}
{{- end }}
{{- if $values.spiffe.enabled }}
- name: credlane-spiffe
  csi: { driver: csi.spiffe.io, readOnly: true }
{{- end }}
{{- /* The state holds the CA key, so it stays off the node's disk. */}}
- name: credlane-state
  emptyDir: { medium: Memory, sizeLimit: 8Mi }
- name: credlane-trust
  emptyDir: { medium: Memory, sizeLimit: 8Mi }
{{- range $agent.sidecar.volumes }}
- {{ toJson . }}
{{- end }}
{{- end }}

{{/* What `credlane env` prints, and over it the agent's own `env`. */}}
{{- define "credlane.agentEnv" -}}
{{- $env := dict "NODE_USE_ENV_PROXY" "1" "GIT_HTTP_PROXY_AUTHMETHOD" "basic" "SYSTEM_WGETRC" "/run/credlane/wgetrc" }}
{{- range list "HTTP_PROXY" "HTTPS_PROXY" "http_proxy" "https_proxy" }}
{{- $_ := set $env . "http://127.0.0.1:8421" }}
{{- end }}
{{- range list "NO_PROXY" "no_proxy" }}
{{- $_ := set $env . "localhost,127.0.0.1,::1" }}
{{- end }}
{{- range list
  "AWS_CA_BUNDLE" "CARGO_HTTP_CAINFO" "CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE" "CURL_CA_BUNDLE" "DENO_CERT"
  "GIT_SSL_CAINFO" "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH" "HTTPLIB2_CA_CERTS" "NODE_EXTRA_CA_CERTS"
  "PERL_LWP_SSL_CA_FILE" "PIP_CERT" "REQUESTS_CA_BUNDLE" "SSL_CERT_FILE" "npm_config_cafile" }}
{{- $_ := set $env . "/run/credlane/bundle.pem" }}
{{- end }}
{{- range $name, $value := (include "credlane.agent" . | fromJson).env }}
{{- $_ := set $env $name $value }}
{{- end }}
{{- include "credlane.env" (dict "env" $env) }}
{{- end }}

{{- define "credlane.agentMounts" -}}
- { name: credlane-trust, mountPath: /run/credlane, readOnly: true }
{{- end }}
