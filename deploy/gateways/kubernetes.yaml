# Three gateways on PostgreSQL and a bucket: see docs/gateways.md. Before you apply it, set the image,
# the addresses and trusted_proxies, and make the Secrets `ottergate` and `ottergate-tls`.
# Once it is up, this prints the operator's link to sign in with:
#   kubectl exec deployment/ottergate -- ottergate user invite ann@example.com
apiVersion: v1
kind: ConfigMap
metadata:
  name: ottergate
data:
  ottergate.toml: |
    public_url = "https://wiki.example.com"
    # The network that your ingress controller's pods are in.
    trusted_proxies = ["10.244.0.0/16"]

    [storage]
    url = "s3://example-wikis/production"

    [auth]
    passkeys = true
    operators = ["ann@example.com"]
    allow_invited = true

    # These fit the limits below.
    [workers]
    max_awake = 40

    [cache]
    wikis_mib = 10240
    excerpts_mib = 2048

    [limits]
    upload_mib = 256

    [log]
    format = "json"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ottergate
spec:
  replicas: 3
  selector:
    matchLabels:
      app.kubernetes.io/name: ottergate
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ottergate
    spec:
      automountServiceAccountToken: false
      # The Service's variables would be named like config keys.
      enableServiceLinks: false
      # A worker's children are left to process 1 to reap.
      shareProcessNamespace: true
      # Writes that have begun are finished first.
      terminationGracePeriodSeconds: 340
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ottergate
      containers:
        - name: ottergate
          image: registry.example.com/ottergate:0.1.0
          ports:
            - name: http
              containerPort: 8080
            - name: metrics
              containerPort: 9464
          env:
            - name: OTTERGATE_METRICS_LISTEN
              value: 0.0.0.0:9464
          # OTTERGATE_DATABASE_URL, AWS_REGION, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
          envFrom:
            - secretRef:
                name: ottergate
          startupProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 5
            timeoutSeconds: 4
            failureThreshold: 2
          # It does not ask the database, so an outage there restarts no gateway.
          livenessProbe:
            httpGet:
              path: /healthz
              port: metrics
            periodSeconds: 10
            timeoutSeconds: 5
          lifecycle:
            # The ingress goes on sending requests for a moment.
            preStop:
              exec:
                command: ["sleep", "10"]
          resources:
            requests:
              cpu: "1"
              memory: 2Gi
              ephemeral-storage: 16Gi
            limits:
              cpu: "4"
              memory: 4Gi
              ephemeral-storage: 24Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: ["ALL"]
          volumeMounts:
            - name: config
              mountPath: /etc/ottergate
              readOnly: true
            - name: cache
              mountPath: /var/lib/ottergate
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: config
          configMap:
            name: ottergate
        - name: cache
          emptyDir:
            sizeLimit: 20Gi
        - name: tmp
          emptyDir:
            sizeLimit: 1Gi
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ottergate
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ottergate
---
apiVersion: v1
kind: Service
metadata:
  name: ottergate
spec:
  selector:
    app.kubernetes.io/name: ottergate
  ports:
    - name: http
      port: 80
      targetPort: http
---
# Have your controller allow bodies of limits.upload_mib. If it can hash the Host header, the
# gateways' caches stay warmer.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: ottergate
spec:
  tls:
    - hosts: ["wiki.example.com", "*.wiki.example.com"]
      secretName: ottergate-tls
  rules:
    - host: wiki.example.com
      http: &to-the-gateways
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: ottergate
                port:
                  name: http
    - host: "*.wiki.example.com"
      http: *to-the-gateways
