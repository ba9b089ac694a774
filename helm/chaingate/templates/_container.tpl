{{/* The gateway's container: the same in the chart's own pods and as a sidecar. */}}
{{- define "chaingate.container" -}}
{{- $admin := (include "chaingate.config" . | fromJson).admin -}}
{{- $port := include "chaingate.port" $admin -}}
{{- $probe := printf "port: %s, scheme: %s" $port (ternary "HTTP" "HTTPS" (empty $admin.tls)) -}}
name: chaingate
{{ include "chaingate.image" . }}
args: [run, --config, /etc/chaingate/config.yaml]
{{- with .Values.env }}
env: {{- toYaml . | nindent 2 }}
{{- end }}
ports:
  - {name: cg-admin, containerPort: {{ $port }}}
  {{- range $role, $port := include "chaingate.listeners" . | fromJson }}
  - {name: cg-{{ trimSuffix "_service" $role }}, containerPort: {{ $port }}}
  {{- end }}
startupProbe:
  httpGet: {path: /readyz, {{ $probe }}}
  periodSeconds: 1
  failureThreshold: 60
readinessProbe:
  httpGet: {path: /readyz, {{ $probe }}}
  timeoutSeconds: 3
livenessProbe:
  httpGet: {path: /livez, {{ $probe }}}
  timeoutSeconds: 3
resources: {{- toYaml .Values.resources | nindent 2 }}
securityContext:
  runAsNonRoot: true
  {{- with .Values.runAsUser }}
  runAsUser: {{ int . }}
  runAsGroup: {{ int . }}
  {{- end }}
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- /* Whole folders: a subPath mount never sees a change. */}}
volumeMounts:
  - {name: chaingate-config, mountPath: /etc/chaingate, readOnly: true}
  {{- range $n, $secret := include "chaingate.secrets" . | fromJsonArray }}
  - {name: chaingate-secret-{{ $n }}, mountPath: /run/secrets/{{ $secret }}, readOnly: true}
  {{- end }}
  {{- if ne .Values.sidecar.intercept "none" }}
  - {name: chaingate-trust, mountPath: /run/chaingate/trust}
  - {name: chaingate-key, mountPath: /run/chaingate/key}
  {{- end }}
  {{- with .Values.volumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* Entries of the pod's `volumes`. */}}
{{- define "chaingate.volumes" -}}
- {name: chaingate-config, configMap: {name: {{ include "chaingate.name" . | quote }}}}
{{- range $n, $secret := include "chaingate.secrets" . | fromJsonArray }}
- {name: chaingate-secret-{{ $n }}, secret: {secretName: {{ quote $secret }}}}
{{- end }}
{{- if ne .Values.sidecar.intercept "none" }}
- {name: chaingate-trust, emptyDir: {medium: Memory, sizeLimit: 8Mi}}
- {name: chaingate-key, emptyDir: {medium: Memory, sizeLimit: 8Mi}}
{{- end }}
{{- with .Values.volumes }}
{{ toYaml . }}
{{- end }}
{{- end }}
