{{- if .Values.ingress.enabled }}
{{- $listeners := include "chaingate.listeners" . | fromJson }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "chaingate.metadata" . | nindent 2 }}
  {{- with .Values.ingress.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .Values.ingress.tls }}
  tls: {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    {{- range .Values.ingress.rules }}
    {{- if not (hasKey $listeners .to) }}
    {{- fail (printf "the Ingress rule for %s leads to %s, which config does not have" .host .to) }}
    {{- end }}
    - host: {{ quote .host }}
      http:
        paths:
          - path: {{ .path | default "/" | quote }}
            pathType: Prefix
            backend:
              service:
                name: {{ include "chaingate.name" $ | quote }}
                port: {name: {{ replace "_" "-" .to }}}
    {{- else }}
    {{- fail "an Ingress needs ingress.rules" }}
    {{- end }}
{{- end }}
