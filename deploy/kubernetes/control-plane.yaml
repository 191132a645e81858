# Stateless replicas over one PostgreSQL. docs/deploy.md makes the namespace and the Secrets.
apiVersion: v1
kind: Service
metadata:
  name: credlane-control
  namespace: credlane
spec:
  selector: { app.kubernetes.io/name: credlane-control }
  ports:
    - { name: https, port: 443, targetPort: api }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: credlane-control
  namespace: credlane
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: credlane-control }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: credlane-control
  namespace: credlane
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: credlane-control }
  template:
    metadata:
      labels: { app.kubernetes.io/name: credlane-control }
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
            matchLabels: { app.kubernetes.io/name: credlane-control }

      containers:
        - name: credlane
          image: credlane:0.1.0
          args:
            - control
            - --control-listen=0.0.0.0:8422
            - --status-listen=0.0.0.0:8423
            - --public-url=https://credlane-control.credlane.svc
            - --tls-cert=/etc/credlane/tls/tls.crt
            - --tls-key=/etc/credlane/tls/tls.key
            - --trust-domain=example.org
            - --spiffe-bundle=/etc/credlane/spiffe/bundle.json
          env:
            - name: CREDLANE_DATABASE_URL
              valueFrom:
                secretKeyRef: { name: credlane-control, key: database-url }
            - name: CREDLANE_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: { name: credlane-control, key: admin-token }
            # A file, so that a new key needs no restart; a variable, so that `kubectl exec` has it too.
            - name: CREDLANE_MASTER_KEY_FILE
              value: /etc/credlane/key/master.key
          ports:
            - { name: api, containerPort: 8422 }
            - { name: status, containerPort: 8423 }
          # The status port answers only once any migration is over.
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
            # Lets the Service forget this replica before it stops accepting.
            preStop:
              sleep: { seconds: 5 }
          securityContext:
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { memory: 1Gi }
          volumeMounts:
            - { name: key, mountPath: /etc/credlane/key, readOnly: true }
            - { name: spiffe, mountPath: /etc/credlane/spiffe, readOnly: true }
            - { name: tls, mountPath: /etc/credlane/tls, readOnly: true }
            - { name: state, mountPath: /var/lib/credlane }

      volumes:
        - name: key
          secret: { secretName: credlane-master-key, defaultMode: 0440 }
        - name: spiffe
          configMap: { name: credlane-spiffe-bundle, optional: true }
        - name: tls
          secret: { secretName: credlane-control-tls, defaultMode: 0440 }
        - name: state
          emptyDir: { medium: Memory, sizeLimit: 8Mi }
