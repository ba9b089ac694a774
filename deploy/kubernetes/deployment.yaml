# A workload that listens on port 3000, with chaingate as a native sidecar. Set both images to
# your own. sidecar.patch adds the same to a running Deployment: see docs/kubernetes.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: wiki
spec:
  replicas: 1 # More need `replay_store.redis` in the config, if callers send DPoP proofs.
  selector:
    matchLabels: {app: wiki}
  template:
    metadata:
      labels: {app: wiki}
    spec:
      initContainers:
        - name: chaingate
          image: chaingate:0.1.0
          restartPolicy: Always # A native sidecar: it starts first and stops last.
          startupProbe:
            httpGet: {path: /readyz, port: 8695}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: 8695}
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /livez, port: 8695}
            timeoutSeconds: 3
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 18693
            runAsGroup: 18693
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts: # Whole folders: a subPath mount never sees a change.
            - {name: chaingate-config, mountPath: /etc/chaingate, readOnly: true}
            - {name: chaingate-secret, mountPath: /run/secrets/wiki-key, readOnly: true}
            - {name: chaingate-trust, mountPath: /run/chaingate/trust}
            - {name: chaingate-key, mountPath: /run/chaingate/key}
      containers:
        - name: wiki
          image: wiki:1.0
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          env:
            - {name: HTTPS_PROXY, value: "http://127.0.0.1:8693"}
            - {name: https_proxy, value: "http://127.0.0.1:8693"}
            - {name: NO_PROXY, value: "localhost,127.0.0.1,.svc,.cluster.local,$(KUBERNETES_SERVICE_HOST)"}
            - {name: no_proxy, value: "localhost,127.0.0.1,.svc,.cluster.local,$(KUBERNETES_SERVICE_HOST)"}
            - {name: NODE_USE_ENV_PROXY, value: "1"}
            - {name: SSL_CERT_FILE, value: /run/chaingate/trust/bundle.pem}
            - {name: REQUESTS_CA_BUNDLE, value: /run/chaingate/trust/bundle.pem}
            - {name: CURL_CA_BUNDLE, value: /run/chaingate/trust/bundle.pem}
            - {name: NODE_EXTRA_CA_CERTS, value: /run/chaingate/trust/ca.pem}
          volumeMounts:
            - {name: chaingate-trust, mountPath: /run/chaingate/trust, readOnly: true}
      volumes:
        - {name: chaingate-config, configMap: {name: wiki-chaingate}}
        - {name: chaingate-secret, secret: {secretName: wiki-key}}
        - {name: chaingate-trust, emptyDir: {medium: Memory, sizeLimit: 8Mi}}
        - {name: chaingate-key, emptyDir: {medium: Memory, sizeLimit: 8Mi}}
