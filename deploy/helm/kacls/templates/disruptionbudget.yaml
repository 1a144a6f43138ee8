apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "kacls.name" . }}
  labels: {{- include "kacls.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "kacls.servers" . | nindent 6 }}
