{{/* Short enough for a suffix. An alias may have capitals, which a name may not. */}}
{{- define "chaingate.name" -}}
{{- $chart := lower .Chart.Name -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name $chart) (contains $chart .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{- define "chaingate.identity" -}}
app.kubernetes.io/name: {{ .Chart.Name | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "chaingate.labels" -}}
{{ include "chaingate.identity" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "chaingate.metadata" -}}
name: {{ include "chaingate.name" . | quote }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "chaingate.labels" . | nindent 2 }}
{{- end }}

{{/* The labels of the pods that the gateway runs in. */}}
{{- define "chaingate.selector" -}}
{{- if not .Values.sidecar.enabled -}}
{{ include "chaingate.identity" . }}
{{- else if .Values.sidecar.podSelector -}}
{{ toYaml .Values.sidecar.podSelector }}
{{- else -}}
{{ fail "set sidecar.podSelector to the labels of your pods" }}
{{- end -}}
{{- end }}

{{- define "chaingate.image" -}}
{{- $image := .Values.image -}}
{{- $repository := required "set image.repository: build deploy/Dockerfile, and push it to your own registry" $image.repository -}}
{{- $version := ternary (printf "@%s" $image.digest) (printf ":%s" ($image.tag | default .Chart.AppVersion)) (not (empty $image.digest)) -}}
image: {{ print $repository $version | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
{{- end }}
