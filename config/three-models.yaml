# One rule for each way of authenticating. The second needs a stored credential:
#   credlane credential create github-oauth --service github

environment:
  credentialRouting:
    - destination: "*.slack.com" # slack.com itself needs a rule of its own
      injectionMethod: token_exchange # acts for the user
      ttl: 15m
    - destination: "api.github.com"
      credentialRef: github-oauth # stored in the control plane
      injectionMethod: sidecar
      ttl: 1h
    - destination: "mcp.internal.example.com"
      injectionMethod: client_credentials # the agent's own identity
      ttl: 1h
