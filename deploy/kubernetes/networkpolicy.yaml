# Leaves callers no way around the gateway. To scrape metrics, add a rule for port 8695.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: wiki
spec:
  podSelector:
    matchLabels: {app: wiki}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 8694}]
