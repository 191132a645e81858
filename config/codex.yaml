# Codex with its model and GitHub, and nothing else.
#   credlane run --sandbox -c config/codex.yaml -- codex
# It also asks for chatgpt.com, and works without it.

environment:
  credentialRouting:
    - { destination: api.openai.com, credentialRef: openai, paths: ["/v1/**"] }
    - { destination: api.github.com, credentialRef: github }
    - { destination: github.com, credentialRef: github }

credentials:
  - { name: openai, valueFrom: { env: OPENAI_API_KEY } }
  - { name: github, valueFrom: { env: GITHUB_TOKEN } }

egress:
  unmatched: deny
  allow: ["*.githubusercontent.com", codeload.github.com]
