# The agent may read GitHub and comment. A merge, and any other write by REST, waits for `credlane approval`.
environment:
  credentialRouting:
    - destination: api.github.com
      paths: [/graphql]
      credentialRef: github
      graphql: { allow: [addComment], ask: [mergePullRequest] }
    - destination: api.github.com
      methods: [GET, HEAD]
      credentialRef: github
    - destination: api.github.com
      credentialRef: github
      approval: required
    - destination: api.githubcopilot.com
      credentialRef: github
      mcp:
        # Not "*_read": mark_all_notifications_read is a write.
        allow: ["get_*", "list_*", "search_*", issue_read, pull_request_read, add_issue_comment]
        ask: [merge_pull_request]
      rateLimit: { requests: 120, per: 1m }
credentials:
  - name: github
    valueFrom: { env: GITHUB_TOKEN }
egress:
  unmatched: ask
