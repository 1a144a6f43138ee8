# Required: an image built from the Dockerfile, with its tag or digest.
image: ""
imagePullSecrets: []

replicas: 3

# The contents of kacls.yaml. It goes into a ConfigMap, so it holds no secret.
# Required: url, workspace_domains, identity_providers and database_url.
# The chart sets listen and metrics_listen, and the keys named under secrets.
config:
  # Time for every node and load balancer to stop sending to a pod that leaves.
  shutdown_delay: 15s

# Names of Secrets that exist already.
secrets:
  # Holds root.key, and sets root_key. Or name a custodian in config.root_key.
  rootKey: ""
  # Holds password, and sets database_password_file.
  database: ""
  # A kubernetes.io/tls Secret, which sets tls. Or set config.tls.acme or .proxy.
  tls: ""

# Run `kacls keys init` in a Job. Pass it with --set to the first helm install,
# and keep it out of files: an emptied database must not get a fresh key.
initKeyring: false

service:
  type: ClusterIP
  annotations: {}

serviceAccount:
  # For a cloud's workload identity.
  annotations: {}
  # Vault's Kubernetes sign-in needs the token. Nothing else does.
  mountToken: false

resources:
  requests: {cpu: 250m, memory: 128Mi}
  limits: {memory: 512Mi}

# As in a pod's spec: for a CA certificate, a custodian's secret or backup.dir.
env: []
volumes: []
volumeMounts: []
podAnnotations: {}
nodeSelector: {}
tolerations: []
