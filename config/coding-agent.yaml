# An agent that may use GitHub and a model, and nothing else. Each service's auth header is built in.

agent: coder

environment:
  credentialRouting:
    - { destination: api.github.com, credentialRef: github }
    - { destination: github.com, credentialRef: github }
    - { destination: api.anthropic.com, credentialRef: anthropic, paths: ["/v1/**"] }

credentials:
  - { name: github, valueFrom: { env: GITHUB_TOKEN } }
  - { name: anthropic, valueFrom: { env: ANTHROPIC_API_KEY } }

egress:
  unmatched: deny
  allow: ["*.githubusercontent.com", codeload.github.com]
