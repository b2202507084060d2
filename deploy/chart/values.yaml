# Required: the name that the job's code gives to job().
job: ""

# Required: an image that was built with deploy/Dockerfile.
image:
  repository: ""
  tag: ""
  pullSecrets: []

# The job file in the image.
file: job.ts

# Required: s3://bucket/prefix.
checkpoints: ""

# Required: a Secret that you have made. Each key becomes a variable. KEYLOOM_REDIS must be among them; KEYLOOM_TOKEN turns
# the dashboard and the HTTP API on.
secret: ""

# Another Secret, whose keys become files in /etc/keyloom, such as the certificate of a private authority.
fileSecret: ""

# More variables, such as AWS_REGION.
env: {}

# More arguments of `keyloom run`. Never --fresh: each pod that starts would apply it.
args: []

# A savepoint to start from. It is restored once, so it may stay set.
from: ""

# Scales the workers to zero, with or without autoscaling.
stopped: false

# Ignored with autoscaling.
replicas: 2

# A worker computes on one thread, so add workers rather than cores. There is no CPU limit, because throttling delays
# the renewal of leases.
cpu: "1"

# Request and limit alike. The heap gets 3/4 of what is over 512 MiB, and the state cache a third of the heap.
memoryMib: 1536

serviceAccount:
  # For an IAM role in place of access keys.
  annotations: {}

podAnnotations: {}
nodeSelector: {}
tolerations: []

# An idle pod with the workers' image and variables, for `kubectl exec … -- keyloom …`. Unlike a worker, it outlives
# `keyloom stop`.
toolbox: true

networkPolicy:
  enabled: true
  # Who may reach the workers' port, as peers of a NetworkPolicy. Add the callers of the HTTP API.
  from:
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: monitoring
  # What the pods may reach besides DNS, as egress rules: here Redis, Sentinel, Kafka and HTTPS, at any address.
  egress:
    - ports:
        - port: 6379
        - port: 26379
        - port: 9092
        - port: 443

monitoring:
  # Needs the Prometheus Operator.
  podMonitor: false
  # The alerts, and a ConfigMap for Grafana's sidecar. Both cover every job, so turn them on in one release only.
  alerts: false
  dashboard: false
  # What your Prometheus selects monitors and rules by.
  labels: {}

# Needs KEDA. Of the triggers that are set, the one that asks for most workers wins.
autoscaling:
  enabled: false
  minReplicas: 2
  # More workers than key groups are of no use.
  maxReplicas: 8
  backlog:
    # The address of a Prometheus that scrapes the workers. It turns these triggers on.
    prometheus: ""
    # Workers are added while the backlog takes more than this share of maxBacklogBytes.
    share: 0.5
    # A job that just keeps up has no backlog, so enough workers stay for each to be busy at most this share of the time.
    busyShare: 0.7
  kafka:
    # host:port, separated by commas. It turns this trigger on.
    brokers: ""
    # The source's group: keyloom.<job>.<source id>, unless the source names another.
    group: ""
    # Offsets are reported after each checkpoint, so set this well above what a worker reads between two.
    lagPerWorker: 1000000
    # The name of a TriggerAuthentication, for TLS or SASL.
    authentication: ""
