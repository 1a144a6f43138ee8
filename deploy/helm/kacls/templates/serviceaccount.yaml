apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "kacls.name" . }}
  labels: {{- include "kacls.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
