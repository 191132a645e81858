# docs/helm.md describes these. They name Secrets, and never hold a secret.

image:
  repository: credlane
  # Empty means the chart's appVersion.
  tag: ""
imagePullSecrets: []

control:
  enabled: true
  replicas: 2
  # The origin that browsers use. Empty means the Service's.
  publicUrl: ""
  secrets:
    # Keys: database-url, admin-token.
    env: credlane-control
    # Key: master.key.
    masterKey: credlane-master-key
    # Keys: tls.crt, tls.key.
    tls: credlane-control-tls
  service:
    type: ClusterIP
    annotations: {}
  disruptionBudget:
    enabled: true
    maxUnavailable: 1
  # The replicas' credlane.yaml. Empty means no file.
  config: {}
  # NAME: text
  env: {}
  # NAME: { name: a Secret, key: its key }
  secretEnv: {}
  # For more files, such as PostgreSQL's CA.
  volumes: []
  volumeMounts: []
  resources:
    requests: { cpu: 250m, memory: 128Mi }
    limits: { memory: 1Gi }
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []

# What all sidecars share.
sidecar:
  # Empty means this release's Service.
  controlUrl: ""
  # A ConfigMap with the key control-ca.pem, in each agent's namespace. Empty means a public CA.
  controlCa: credlane-control-ca
  resources:
    requests: { cpu: 50m, memory: 64Mi }
    limits: { memory: 256Mi }

# Makes the proxy an agent's only way out. It needs NET_ADMIN.
firewall:
  enabled: true
  image:
    repository: credlane-firewall
    tag: ""

# By name, such as:
#   scout:
#     image: your-agent:1.0.0
#     env: { GH_TOKEN: credlane-placeholder }
agents: {}

spiffe:
  # Needs SPIRE and the SPIFFE CSI driver.
  enabled: false
  trustDomain: credlane.local
  # The socket's name in the driver's folder.
  socket: spire-agent.sock
  # An https bundle endpoint. Empty means the key bundle.json of bundleConfigMap.
  bundleUrl: ""
  bundleConfigMap: credlane-spiffe-bundle
  clusterSPIFFEID:
    # Needs the CRD of SPIRE's controller manager.
    enabled: false
    className: ""

networkPolicy:
  enabled: true
  # Peers that may read the status ports, such as Prometheus.
  metricsFrom: []
  control:
    # Peers that may reach the API beside the sidecars, such as an ingress controller.
    from: []
    # Beside DNS: PostgreSQL, and OAuth and MCP servers.
    egress:
      - ports: [{ port: 5432 }, { port: 443 }]
  agents:
    # Beside DNS and the control plane.
    egress:
      - ports: [{ port: 443 }, { port: 80 }]

# Both need the CRDs of the Prometheus Operator.
monitoring:
  # What your Prometheus selects these objects by.
  labels: {}
  podMonitor:
    enabled: false
    interval: 30s
  alerts:
    enabled: false
    # Label matchers, such as job="credlane". Empty means the PodMonitor's job.
    selector: ""
