{{- $gate := .Subcharts.chaingate }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  selector:
    matchLabels: {app: {{ .Release.Name }}}
  template:
    metadata:
      labels: {app: {{ .Release.Name }}}
    spec:
      initContainers: {{- include "chaingate.sidecar" $gate | nindent 8 }}
      volumes: {{- include "chaingate.volumes" $gate | nindent 8 }}
      containers:
        - name: wiki
          image: {{ .Values.image }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          env: {{- include "chaingate.workloadEnv" $gate | nindent 12 }}
          volumeMounts: {{- include "chaingate.workloadMounts" $gate | nindent 12 }}
