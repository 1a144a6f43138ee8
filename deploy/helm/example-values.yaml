image: registry.example.com/kacls:0.1.0
config:
  url: https://kacls.example.com/v1
  workspace_domains: [example.com]
  identity_providers:
    - issuer: https://login.example.com
      audiences: [workspace-client-id]
  database_url: postgres://kacls@db.example.com/kacls?sslmode=verify-full
secrets:
  rootKey: kacls-root-key
  database: kacls-database
  tls: kacls-tls
service:
  type: LoadBalancer
