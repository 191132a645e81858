{{- /* Renders nothing. It refuses what values.schema.json cannot see, or cannot explain. */}}
{{- $values := .Values }}

{{- range $key, $url := dict "control.publicUrl" $values.control.publicUrl "sidecar.controlUrl" $values.sidecar.controlUrl }}
  {{- if and $url (not (regexMatch `^https://[^/@?#$\s]+/?$` $url)) }}
    {{- fail (printf "%s is not an https origin: write it as https://host[:port], with no path or password" $key) }}
  {{- end }}
{{- end }}
{{- if and $values.spiffe.bundleUrl (not (regexMatch `^https://[^/@\s]+(/\S*)?$` $values.spiffe.bundleUrl)) }}
  {{- fail "spiffe.bundleUrl is not an https URL: write it as https://host[:port][/path], with no password" }}
{{- end }}
{{- if and $values.agents (not $values.control.enabled) (not $values.sidecar.controlUrl) }}
  {{- fail "control.enabled is false, so the sidecars have no control plane: set sidecar.controlUrl" }}
{{- end }}
{{- if and $values.spiffe.clusterSPIFFEID.enabled (not $values.spiffe.enabled) }}
  {{- fail "a ClusterSPIFFEID is of no use to sidecars with no SPIFFE socket: set spiffe.enabled=true" }}
{{- end }}
{{- with $values.monitoring }}
  {{- if and .alerts.enabled (not .podMonitor.enabled) (not .alerts.selector) }}
    {{- fail "the alerts have no metrics to watch: set monitoring.podMonitor.enabled=true, or monitoring.alerts.selector if you scrape the pods yourself" }}
  {{- end }}
  {{- if and .alerts.selector (not (regexMatch `^(\s*\w+\s*(=|!=|=~|!~)\s*"([^"\\]|\\.)*"\s*(,|$))+$` .alerts.selector)) }}
    {{- fail `monitoring.alerts.selector is not a list of label matchers: write it as job="credlane", with no braces` }}
  {{- end }}
{{- end }}

{{- $processes := dict "control" $values.control }}
{{- $files := dict "control.config" $values.control.config }}
{{- range $name, $_ := $values.agents }}
  {{- $agent := include "credlane.agent" (dict "chart" $ "name" $name) | fromJson }}
  {{- $key := printf "agents.%s" $name }}
  {{- $_ := set $processes (printf "%s.sidecar" $key) $agent.sidecar }}
  {{- $_ = set $files (printf "%s.config" $key) ($agent.config | default dict) }}
  {{- if $agent.embedded }}
    {{- range list "image" "command" "args" "replicas" "user" "resources" "podAnnotations" "nodeSelector" "tolerations" }}
      {{- if hasKey $agent . }}
        {{- fail (printf "%s.%s has no effect on an embedded agent: set it in your own chart's pod" $key .) }}
      {{- end }}
    {{- end }}
  {{- else if not $agent.image }}
    {{- fail (printf "%s has no image: set %s.image, or embedded=true if another chart makes its pod" $key $key) }}
  {{- end }}
  {{- range $agent.ingress }}
    {{- if not .ports }}
      {{- fail (printf "%s.ingress has a rule with no ports, which would open the sidecar's status port too: list the agent's" $key) }}
    {{- end }}
  {{- end }}
  {{- if and (hasKey $agent "user") (has (int $agent.user) (list 0 65532)) }}
    {{- fail (printf "%s.user is root or the sidecar's user, whom the firewall lets out: use another, such as 1000" $key) }}
  {{- end }}
  {{- if and $values.control.enabled (eq $name (include "credlane.controlName" $)) }}
    {{- fail (printf "%s has the control plane's name: rename the agent" $key) }}
  {{- end }}
  {{- if ne (dig "config" "agent" $agent.id $agent | toString) $agent.id }}
    {{- fail (printf "%s.config.agent is not the agent's id, %s: remove it, and set %s.id" $key $agent.id $key) }}
  {{- end }}
  {{- if not (hasPrefix (printf "spiffe://%s/" $values.spiffe.trustDomain) $agent.spiffeId) }}
    {{- fail (printf "%s.spiffeId is outside the trust domain %s: change it, or spiffe.trustDomain" $key $values.spiffe.trustDomain) }}
  {{- end }}
{{- end }}

{{- range $key, $process := $processes }}
  {{- range $name, $value := $process.env }}
    {{- if regexMatch `^CREDLANE_(CONFIG|PUBLIC_URL|TRUST_DOMAIN|CONTROL_URL|TLS_CERT|(CONTROL|STATUS)_LISTEN)$` $name }}
      {{- fail (printf "%s.env.%s has no effect, since the chart sets that flag: see values.yaml for its value" $key $name) }}
    {{- end }}
    {{- if or (regexMatch `(_TOKEN|_SECRET|PASSWORD|_KEY|_DATABASE_URL)$` $name) (regexMatch `://[^/]*@` (toString $value)) }}
      {{- fail (printf "%s.env.%s would put a secret in the release: keep it in a Secret, and name that in %s.secretEnv" $key $name $key) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- range $key, $file := $files }}
  {{- $egress := $file.egress | default dict }}
  {{- if not (kindIs "map" $egress) }}
    {{- fail (printf "%s.egress is not a map: write it as { unmatched: deny }" $key) }}
  {{- end }}
  {{- if contains "@" (toString $egress.proxy) }}
    {{- fail (printf "%s.egress.proxy would put a password in a ConfigMap: remove it, and let the proxy admit the pods by address" $key) }}
  {{- end }}
{{- end }}
