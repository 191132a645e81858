# Gemini CLI with its model and GitHub, and nothing else.
#   credlane run --sandbox -c config/gemini-cli.yaml -- gemini
# It also asks for play.googleapis.com, and works without it.

environment:
  credentialRouting:
    - { destination: generativelanguage.googleapis.com, credentialRef: gemini, paths: ["/v1beta/**"] }
    - { destination: api.github.com, credentialRef: github }
    - { destination: github.com, credentialRef: github }

credentials:
  - { name: gemini, valueFrom: { env: GEMINI_API_KEY } }
  - { name: github, valueFrom: { env: GITHUB_TOKEN } }

egress:
  unmatched: deny
  allow: ["*.githubusercontent.com", codeload.github.com]
