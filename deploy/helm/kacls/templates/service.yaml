apiVersion: v1
kind: Service
metadata:
  name: {{ include "kacls.name" . }}
  labels: {{- include "kacls.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  {{- if ne .Values.service.type "ClusterIP" }}
  # Rules and the audit log see the client's address, not a node's.
  externalTrafficPolicy: Local
  {{- end }}
  selector: {{- include "kacls.servers" . | nindent 4 }}
  # The metrics port has no sign-in, so it stays off the Service.
  ports:
    {{- if dig "tls" "proxy" false .Values.config }}
    - {name: http, appProtocol: http, port: 80, targetPort: api}
    {{- else }}
    - {name: https, appProtocol: https, port: 443, targetPort: api}
    {{- end }}
