version: "2"

run:
  timeout: 10m
  allow-parallel-runners: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - exhaustive
    - gocritic
    - gosec
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usetesting
  settings:
    depguard:
      rules:
        # Each folder imports only those below it: see CONTRIBUTING.md.
        state:
          files: ["**/internal/state/**", "!$test"]
          list-mode: strict
          allow:
            - $gostd
            - kacls/internal/state
            - kacls/internal/core
            - kacls/internal/base
            - github.com/go-json-experiment/json
        backend:
          files: ["**/internal/backend/**", "!$test"]
          deny:
            - {pkg: kacls/internal/app, desc: it stands above backend}
            - {pkg: kacls/internal/admin, desc: it stands above backend}
            - {pkg: kacls/internal/daemon, desc: it stands above backend}
            - {pkg: kacls/internal/demo, desc: it stands above backend}
        app:
          files: ["**/internal/app/**", "!$test"]
          deny:
            - {pkg: kacls/internal/admin, desc: it stands above app}
            - {pkg: kacls/internal/daemon, desc: it stands above app}
            - {pkg: kacls/internal/demo, desc: it stands above app}
        admin:
          files: ["**/internal/admin/**", "!$test"]
          deny:
            - {pkg: kacls/internal/daemon, desc: it stands above admin}
            - {pkg: kacls/internal/demo, desc: it stands above admin}
        daemon:
          files: ["**/internal/daemon/**", "!$test"]
          deny:
            - {pkg: kacls/internal/demo, desc: it stands above daemon}
        base:
          files: ["**/internal/base/**", "!$test"]
          list-mode: lax
          allow: [kacls/internal/base]
          deny:
            - {pkg: kacls/, desc: base knows nothing of key services}
        # A list of what is allowed, so that no vendor's client, database driver,
        # configuration file or terminal can come in unnoticed.
        core:
          files: ["**/internal/core/**", "!$test"]
          list-mode: strict
          allow:
            - $gostd
            - kacls/internal/core
            - kacls/internal/base/address
            - kacls/internal/base/httpclient
            - kacls/internal/base/lock
            - kacls/internal/base/secret$
            - kacls/internal/base/textfile
            - kacls/internal/base/weburl
            - cel.dev/cel-go
            - github.com/go-jose/go-jose/v4
            - github.com/go-json-experiment/json
            - golang.org/x/crypto/cryptobyte
            - golang.org/x/time/rate
          deny:
            - {pkg: database/sql, desc: the core reaches a store through its interface}
        binary:
          files: ["**/cmd/**", "**/internal/**", "!**/internal/testkit/**", "!$test"]
          deny:
            - {pkg: kacls/internal/testkit, desc: the binary links no test support}
            - {pkg: testing, desc: the binary links no test support}
            - {pkg: github.com/zmap, desc: the binary links no test support}
            - {pkg: net/http/httptest, desc: the binary links no test support}
    errcheck:
      exclude-functions:
        # Text for a person at a terminal, who sees for themselves if it fails.
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    exhaustive:
      default-signifies-exhaustive: true
    gosec:
      excludes:
        # Reading and writing the files that the operator names is the job.
        - G304
        - G703
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # A deferred close is for what was only read, or already closed and checked.
      - linters: [errcheck]
        source: '^\s*defer .*(Close|Remove|RemoveAll)\('
      # Tests run programs, hold made-up credentials and seed their randomness.
      - path: _test\.go|^internal/testkit/
        linters: [gosec]
        text: 'G(101|115|204|301|302|306|404|702|704|705):'

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [kacls]
