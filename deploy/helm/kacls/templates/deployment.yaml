apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "kacls.name" . }}
  labels: {{- include "kacls.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "kacls.servers" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "kacls.servers" . | nindent 8 }}
      annotations:
        # A change of configuration replaces the pods, one at a time.
        checksum/config: {{ include "kacls.config" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "kacls.pod" . | nindent 6 }}
      # The longest shutdown_delay, and then the requests in flight.
      terminationGracePeriodSeconds: 100
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "kacls.servers" $ | nindent 14 }}
        {{- end }}
      containers:
        - name: kacls
          args: [serve, --log-format=json]
          {{- include "kacls.container" . | nindent 10 }}
          ports:
            - {name: api, containerPort: 8443}
            - {name: metrics, containerPort: 9090}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 2
