# Switches on every part of the chart. Several values are ones that YAML would read as no string.
image: { repository: images.example.test/credlane, tag: "1.10" }
imagePullSecrets: [{ name: pull }]
control:
  replicas: 3
  publicUrl: https://credlane.example.test
  service: { type: LoadBalancer, annotations: { example.test/internal: "true" } }
  disruptionBudget: { maxUnavailable: 34% }
  config: { egress: { allowAddresses: [10.0.0.0/8] } }
  env: { PGSSLROOTCERT: /etc/postgres/ca.pem }
  secretEnv: { EXAMPLE_SECRET: { name: "123", key: "no" } }
  volumes: [{ name: postgres, configMap: { name: postgres-ca } }]
  volumeMounts: [{ name: postgres, mountPath: /etc/postgres, readOnly: true }]
  podAnnotations: { example.test/team: "007" }
  nodeSelector: { pool: "1" }
  tolerations: [{ key: dedicated, operator: Exists }]
agents:
  scout:
    image: your-agent:1.0.0
    command: [agent]
    args: ["--depth", "3"]
    replicas: 0
    user: 1000000
    env: { GH_TOKEN: credlane-placeholder }
    nodeSelector: { pool: "2" }
    ingress: [{ ports: [{ port: 8080 }] }]
    config:
      environment:
        credentialRouting: [{ destination: "*.example.test", credentialRef: key }]
    sidecar:
      env: { CREDLANE_LOG_LEVEL: debug }
      secretEnv: { EXAMPLE_KEY: { name: keys, key: example } }
      volumes: [{ name: keys, secret: { secretName: keys } }]
      volumeMounts: [{ name: keys, mountPath: /etc/keys }]
  "no":
    image: your-agent:1.0.0
    namespace: "2024"
    spiffeId: spiffe://example.org/ns/2024/sa/no
spiffe:
  enabled: true
  trustDomain: example.org
  bundleUrl: https://spire.example.test/bundle
  clusterSPIFFEID: { enabled: true, className: spire }
networkPolicy:
  metricsFrom: [{ namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: monitoring } } }]
  control:
    from: [{ ipBlock: { cidr: 192.0.2.0/24 } }]
monitoring:
  labels: { release: prometheus }
  podMonitor: { enabled: true }
  alerts: { enabled: true }
