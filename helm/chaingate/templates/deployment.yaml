{{- if not .Values.sidecar.enabled }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "chaingate.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ ternary .Values.replicas 1 (hasKey .Values "replicas") | int }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {{- include "chaingate.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "chaingate.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: {{ contains "/run/secrets/kubernetes.io/" (toJson .Values.config) }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ (include "chaingate.config" . | fromJson).shutdown.grace | int | add 5 }}
      {{- range $key, $value := pick .Values "imagePullSecrets" "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- if $value }}
      {{- dict $key $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      containers:
        - {{ include "chaingate.container" . | indent 10 | trim }}
      volumes: {{- include "chaingate.volumes" . | nindent 8 }}
{{- end }}
