{{- if and .Values.initKeyring .Release.IsInstall }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "kacls.name" . }}-init
  labels: {{- include "kacls.labels" . | nindent 4 }}
spec:
  backoffLimit: 0
  template:
    metadata:
      labels: {{- include "kacls.labels" . | nindent 8 }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "kacls.pod" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: init
          args: [keys, init]
          {{- include "kacls.container" . | nindent 10 }}
{{- end }}
