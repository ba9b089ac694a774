# No image is published: build deploy/Dockerfile, and push it where your cluster can pull it.
image:
  repository: ""
  tag: "" # By default the chart's appVersion.
  digest: "" # sha256:..., in place of the tag.
  pullPolicy: IfNotPresent

# chaingate's own config. `{file: /run/secrets/NAME/KEY}` is the key KEY of the Secret NAME, which
# the chart mounts. A change is reloaded in place, and restarts no pod.
config: {}

# As a dependency of your own chart, whose pods include the templates of _sidecar.tpl. The chart
# then makes no Deployment or Service.
sidecar:
  enabled: false
  # How the workload's https:// calls reach the gateway: `none` (it calls the base URL), `proxy`
  # (HTTPS_PROXY), or `transparent` (nftables rules, from an init step with NET_ADMIN).
  intercept: none
  # With `proxy`, the hosts that the workload reaches directly.
  noProxy: [localhost, 127.0.0.1, .svc, .cluster.local, $(KUBERNETES_SERVICE_HOST)]
  # Close the workload's own ports to other hosts, by the same init step. `transparent` does too.
  closePorts: false
  # Your pods' labels, for networkPolicy and serviceMonitor.
  podSelector: {}

# By default 1. For a sidecar, the most pods that your workload has: it is only checked.
# replicas: 2

# No caller ever sends a DPoP proof, so replicas need no shared store for the proofs' ids.
bearerOnly: false

# The gateway's container, in both modes.
runAsUser: 18693 # 0 is refused. null leaves the choice to the platform.
resources: # A replica uses at most one core.
  requests: {cpu: 100m, memory: 128Mi}
  limits: {memory: 512Mi}
env: [] # For `{env: NAME}` secrets, by valueFrom, and for OTEL_*.
volumes: [] # Such as a projected service-account token.
volumeMounts: []

# The chart's own pods.
fullnameOverride: ""
imagePullSecrets: []
serviceAccountName: ""
podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []

service:
  type: ClusterIP
  annotations: {}
  ports: {} # Such as {inbound: 80, token_service: 443}. By default, the listeners' own.

ingress:
  enabled: false
  className: ""
  annotations: {}
  rules: [] # Each {host, to: inbound | token_service}, and a `path` if not /.
  tls: []

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 6
  cpu: 600m # The average use to aim for, of the one core that a replica can use.

podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

networkPolicy:
  enabled: false
  from: [] # Who may call the listeners. By default, anyone.
  metricsFrom: [] # Who may reach the admin port. By default, no other pod.
  egress: [] # With rules here, all other outgoing traffic is denied, DNS included.

serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s
  tlsConfig: {} # With config.admin.tls.
