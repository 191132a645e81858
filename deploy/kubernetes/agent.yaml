# One agent, with credlane as a native sidecar. Copy it for each agent. See docs/deploy.md.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: scout
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: scout-credlane
data:
  credlane.yaml: |
    agent: scout
    environment:
      credentialRouting:
        - destination: api.github.com
          credentialRef: github
          ttl: 15m
    egress:
      caFiles: [control-ca.pem]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: scout
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: scout }
  template:
    metadata:
      labels: { app.kubernetes.io/name: scout }
      # A cloud role on the service account is for the sidecar. With it, the agent could read the
      # secrets for itself.
      annotations:
        eks.amazonaws.com/skip-containers: agent,firewall
        azure.workload.identity/skip-containers: agent;firewall
    spec:
      serviceAccountName: scout
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The agent stops first; the sidecar drains in what is left.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }

      initContainers:
        # Optional. Without it, an agent can go round the proxy, though with no credential.
        - name: firewall
          image: credlane-firewall:0.1.0
          securityContext:
            runAsUser: 0
            runAsNonRoot: false
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_ADMIN] }
          resources:
            requests: { cpu: 10m, memory: 16Mi }
            limits: { memory: 64Mi }

        - name: credlane
          image: credlane:0.1.0
          restartPolicy: Always
          args:
            - serve
            - --config=/etc/credlane/credlane.yaml
            - --control-url=https://credlane-control.credlane.svc
            # The kubelet probes the pod's address. The proxy stays on loopback.
            - --status-listen=0.0.0.0:8423
          env:
            - name: SPIFFE_ENDPOINT_SOCKET
              value: unix:///run/spiffe/spire-agent.sock
            # If this Secret exists, the sidecar signs in with it and not with its SVID.
            - name: CREDLANE_CONTROL_TOKEN
              valueFrom:
                secretKeyRef: { name: scout-credlane, key: token, optional: true }
          ports:
            - { name: status, containerPort: 8423 }
          # Holds the agent back until the first policy is in.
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
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          resources:
            requests: { cpu: 50m, memory: 64Mi }
            limits: { memory: 256Mi }
          volumeMounts:
            - { name: config, mountPath: /etc/credlane, readOnly: true }
            - { name: spiffe, mountPath: /run/spiffe, readOnly: true }
            - { name: state, mountPath: /var/lib/credlane }
            - { name: trust, mountPath: /run/credlane }

      containers:
        - name: agent
          image: your-agent:1.0.0
          envFrom:
            - configMapRef: { name: credlane-agent-env }
          env:
            - { name: GH_TOKEN, value: credlane-placeholder }
          securityContext:
            # Never the sidecar's user, whom the firewall lets out.
            runAsUser: 1000
            runAsGroup: 1000
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
          volumeMounts:
            - { name: trust, mountPath: /run/credlane, readOnly: true }

      volumes:
        - name: config
          projected:
            sources:
              - configMap: { name: scout-credlane }
              - configMap: { name: credlane-control-ca }
        - name: spiffe
          csi: { driver: csi.spiffe.io, readOnly: true }
        # Holds the CA key, so it stays off the node's disk.
        - name: state
          emptyDir: { medium: Memory, sizeLimit: 8Mi }
        - name: trust
          emptyDir: { medium: Memory, sizeLimit: 8Mi }
