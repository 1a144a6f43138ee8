apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "kacls.name" . }}
  labels: {{- include "kacls.labels" . | nindent 4 }}
data:
  kacls.yaml: |
    {{- include "kacls.config" . | nindent 4 }}
