apiVersion: v2
name: kacls
description: A key service (KACLS) for Google Workspace client-side encryption
version: 0.1.0
kubeVersion: ">=1.27.0-0"
