{{- if .Values.control.enabled }}
{{- $control := .Values.control }}
{{- $spiffe := .Values.spiffe }}
{{- $name := include "credlane.controlName" . }}
{{- $metadata := include "credlane.metadata" (dict "chart" . "name" $name) }}
{{- $selector := dict "app.kubernetes.io/name" $name | toJson }}
{{- $bundleIsFile := and $spiffe.enabled (not $spiffe.bundleUrl) }}
{{- $annotations := deepCopy $control.podAnnotations }}
apiVersion: v1
kind: Service
metadata:
  {{- $metadata | nindent 2 }}
  {{- with $control.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ $control.service.type }}
  selector: {{ $selector }}
  ports:
    - { name: https, port: 443, targetPort: api }
{{- if $control.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- $metadata | nindent 2 }}
spec:
  maxUnavailable: {{ toJson $control.disruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{ $selector }}
{{- end }}
{{- with $control.config }}
{{- $_ := set $annotations "credlane/config" (toJson . | sha256sum) }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $metadata | nindent 2 }}
data:
  credlane.yaml: |
    {{- toYaml . | nindent 4 }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- $metadata | nindent 2 }}
spec:
  replicas: {{ int $control.replicas }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: {{ $selector }}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: {{ quote $name }}
        app.kubernetes.io/component: credlane-control
        credlane/release: {{ quote .Release.Name }}
      {{- with $annotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ $selector }}
      {{- range $key, $value := merge (pick $control "nodeSelector" "tolerations") (pick .Values "imagePullSecrets") }}
      {{- with $value }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      containers:
        - name: credlane
          image: {{ include "credlane.image" (dict "chart" . "image" .Values.image) }}
          args:
            - control
            {{- if $control.config }}
            - --config=/etc/credlane/config/credlane.yaml
            {{- end }}
            - --control-listen=0.0.0.0:8422
            - --status-listen=0.0.0.0:8423
            - {{ printf "--public-url=%s" ($control.publicUrl | default (include "credlane.serviceUrl" .)) | quote }}
            - --tls-cert=/etc/credlane/tls/tls.crt
            - --tls-key=/etc/credlane/tls/tls.key
            - {{ printf "--trust-domain=%s" $spiffe.trustDomain | quote }}
            {{- if $spiffe.enabled }}
            - {{ printf "--spiffe-bundle=%s" ($spiffe.bundleUrl | default "/etc/credlane/spiffe/bundle.json") | quote }}
            {{- end }}
          env:
            - name: CREDLANE_DATABASE_URL
              valueFrom:
                secretKeyRef: { name: {{ quote $control.secrets.env }}, key: database-url }
            - name: CREDLANE_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: { name: {{ quote $control.secrets.env }}, key: admin-token }
            - { name: CREDLANE_MASTER_KEY_FILE, value: /etc/credlane/key/master.key }
            {{- include "credlane.env" $control | indent 12 }}
          ports:
            - { name: api, containerPort: 8422 }
            - { name: status, containerPort: 8423 }
          startupProbe:
            httpGet: { path: /healthz, port: status }
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: { path: /readyz, port: status }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: status }
            timeoutSeconds: 5
          lifecycle:
            preStop:
              sleep: { seconds: 5 }
          securityContext:
            {{- include "credlane.confined" . | nindent 12 }}
          resources: {{ toJson $control.resources }}
          volumeMounts:
            {{- if $control.config }}
            - { name: credlane-config, mountPath: /etc/credlane/config, readOnly: true }
            {{- end }}
            - { name: credlane-key, mountPath: /etc/credlane/key, readOnly: true }
            {{- if $bundleIsFile }}
            - { name: credlane-spiffe, mountPath: /etc/credlane/spiffe, readOnly: true }
            {{- end }}
            - { name: credlane-tls, mountPath: /etc/credlane/tls, readOnly: true }
            - { name: credlane-state, mountPath: /var/lib/credlane }
            {{- range $control.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        {{- if $control.config }}
        - name: credlane-config
          configMap: { name: {{ quote $name }} }
        {{- end }}
        - name: credlane-key
          secret: { secretName: {{ quote $control.secrets.masterKey }}, defaultMode: 0440 }
        {{- if $bundleIsFile }}
        - name: credlane-spiffe
          configMap: { name: {{ quote $spiffe.bundleConfigMap }}, optional: true }
        {{- end }}
        - name: credlane-tls
          secret: { secretName: {{ quote $control.secrets.tls }}, defaultMode: 0440 }
        - name: credlane-state
          emptyDir: { medium: Memory, sizeLimit: 8Mi }
        {{- range $control.volumes }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
