# NOT RUN: this has never been applied to a cluster. See docs/failover.md.
#
# Two reducers, one of them a standby, and three workers. No pod keeps anything on disk.
# Push the image of docker/Dockerfile, set its name, the broker and the bucket below, and then:
#
#   kubectl create secret generic sketchd --from-literal=MONITOR_TOKEN="$(openssl rand -hex 16)"
#   kubectl apply -f docker/kubernetes.yaml

apiVersion: v1
kind: ConfigMap
metadata:
  name: sketchd
data:
  job.toml: |
    [kafka]
    bootstrap_servers = "kafka:9092"

    [streams.contacts]
    topic = "flows"
    row = "src"
    col = "dst"
    value = 1

    [sketches.unusual]
    plugin = "residual"
    k = 2
    size = 100

    [state]
    url = "s3://my-bucket/flows"
    store = { region = "eu-west-1" }
    standby = true

    [scale_out]
    session_timeout = "15s"

    [monitor]
    host = "0.0.0.0"
    token = "${MONITOR_TOKEN}"
---
# Bind it to a role that may use the bucket, or add the store's keys to the secret.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sketchd-reducer
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sketchd-reducer
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  minReadySeconds: 60  # Time for a new standby to warm up, before an old pod is stopped.
  selector:
    matchLabels: {app: sketchd, role: reducer}
  template:
    metadata:
      labels: {app: sketchd, role: reducer}
    spec:
      serviceAccountName: sketchd-reducer
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: {app: sketchd, role: reducer}
          matchLabelKeys: [pod-template-hash]
      terminationGracePeriodSeconds: 60  # Time to upload a last snapshot.
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      containers:
        - name: sketchd
          image: registry.example.com/sketchd:0.1.0
          args: [run, /etc/sketchd/job.toml, --role, reducer]
          envFrom: [secretRef: {name: sketchd}]
          ports: [{name: monitor, containerPort: 9464}]
          resources:
            requests: {cpu: "1", memory: 1Gi}
          startupProbe:
            httpGet: {path: /healthz, port: monitor}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: monitor}
            timeoutSeconds: 5
          readinessProbe:  # A standby counts as ready, or no rollout could finish.
            httpGet: {path: /readyz, port: monitor}
            timeoutSeconds: 5
          volumeMounts:
            - {name: config, mountPath: /etc/sketchd, readOnly: true}
      volumes:
        - {name: config, configMap: {name: sketchd}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sketchd-reducer
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: sketchd, role: reducer}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sketchd-worker
spec:
  replicas: 3
  selector:
    matchLabels: {app: sketchd, role: worker}
  template:
    metadata:
      labels: {app: sketchd, role: worker}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      containers:
        - name: sketchd
          image: registry.example.com/sketchd:0.1.0
          args: [run, /etc/sketchd/job.toml, --role, worker]
          envFrom: [secretRef: {name: sketchd}]
          ports: [{name: monitor, containerPort: 9464}]
          resources:
            requests: {cpu: "1", memory: 1Gi}
          startupProbe:
            httpGet: {path: /healthz, port: monitor}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: monitor}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: monitor}
            timeoutSeconds: 5
          volumeMounts:
            - {name: config, mountPath: /etc/sketchd, readOnly: true}
      volumes:
        - {name: config, configMap: {name: sketchd}}
---
# A DNS record for every pod, ready or not, for Prometheus to scrape.
apiVersion: v1
kind: Service
metadata:
  name: sketchd
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: sketchd}
  ports: [{name: monitor, port: 9464, targetPort: monitor}]
