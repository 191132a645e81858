# opencode with its model and GitHub, and nothing else.
#   credlane run --sandbox -c config/opencode.yaml -- opencode -m anthropic/MODEL
# With no -m it picks Copilot. It also asks for models.opencode.ai and the npm registry, and works without them.

environment:
  credentialRouting:
    - { destination: api.anthropic.com, credentialRef: anthropic, paths: ["/v1/**"] }
    - { destination: api.github.com, credentialRef: github }
    - { destination: github.com, credentialRef: github }

credentials:
  - { name: anthropic, valueFrom: { env: ANTHROPIC_API_KEY } }
  - { name: github, valueFrom: { env: GITHUB_TOKEN } }

egress:
  unmatched: deny
  allow: ["*.githubusercontent.com", codeload.github.com]
