# AWS, a GitHub App and a Google service account. None of these keys is ever sent.
#
#   credlane run -c config/cloud.yaml -- aws s3 ls

environment:
  credentialRouting:
    - { destination: "*.amazonaws.com", credentialRef: aws, replace: placeholder }
    - { destination: api.github.com, credentialRef: github }
    - { destination: github.com, credentialRef: github }
    - { destination: storage.googleapis.com, credentialRef: google }

credentials:
  - name: aws
    kind: aws
    aws: { services: [s3, bedrock] }
    valueFrom: { command: [aws, configure, export-credentials], ttl: 15m }

  - name: github
    kind: github_app
    githubApp: { appId: 1, installationId: 2, repositories: [docs], permissions: { contents: write } }
    valueFrom: { file: app.pem }

  - name: google
    kind: google_service_account
    google: { scopes: ["https://www.googleapis.com/auth/devstorage.read_only"] }
    valueFrom: { file: account.json }
