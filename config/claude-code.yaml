# Claude Code with its model and GitHub, and nothing else.
#   credlane run --sandbox -c config/claude-code.yaml -- claude
# When it asks whether to use the API key that it has found, say yes.

environment:
  credentialRouting:
    - { destination: api.anthropic.com, credentialRef: anthropic, paths: ["/v1/**", /api/hello] }
    - { destination: api.github.com, credentialRef: github }
    - { destination: github.com, credentialRef: github }

credentials:
  - { name: anthropic, valueFrom: { env: ANTHROPIC_API_KEY } }
  - { name: github, valueFrom: { env: GITHUB_TOKEN } }

egress:
  unmatched: deny
  allow:
    - platform.claude.com # its first interactive start needs this
    - "*.githubusercontent.com"
    - codeload.github.com
