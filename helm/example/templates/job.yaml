{{- $gate := .Subcharts.chaingate }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so each revision has its own.
  name: {{ .Release.Name }}-report-{{ .Release.Revision }}
spec:
  template:
    spec:
      restartPolicy: Never
      initContainers: {{- include "chaingate.sidecar" $gate | nindent 8 }}
      volumes: {{- include "chaingate.volumes" $gate | nindent 8 }}
      containers:
        - name: report
          image: {{ .Values.image }}
          command: [curl, --silent, --show-error, --fail, --retry, "5", "https://api.chat.example/messages"]
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          env: {{- include "chaingate.workloadEnv" $gate | nindent 12 }}
          volumeMounts: {{- include "chaingate.workloadMounts" $gate | nindent 12 }}
