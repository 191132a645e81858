# Where each service's key may go. A route with no `inject` takes `Authorization: Bearer`.

- name: github
  variables: [GH_TOKEN, GITHUB_TOKEN]
  routes:
    - to: [api.github.com, uploads.github.com, raw.githubusercontent.com, api.githubcopilot.com]
    - to: [github.com] # git over HTTPS takes only Basic
      inject: [{ basic: { username: x-access-token } }]

- name: openai
  variables: [OPENAI_API_KEY, CODEX_API_KEY]
  routes:
    - to: [api.openai.com]

- name: anthropic
  variables: [ANTHROPIC_API_KEY]
  routes:
    - to: [api.anthropic.com]
      inject: [{ header: x-api-key }]

- name: gemini
  variables: [GEMINI_API_KEY, GOOGLE_API_KEY]
  routes:
    - to: [generativelanguage.googleapis.com]
      inject: [{ header: x-goog-api-key }, { query: key }] # clients use either

- name: stripe
  variables: [STRIPE_API_KEY, STRIPE_SECRET_KEY]
  routes:
    - to: [api.stripe.com, files.stripe.com]
      inject: [{ basic: {} }]
    - to: [mcp.stripe.com]

- name: gitlab
  variables: [GITLAB_TOKEN]
  routes:
    - to: [gitlab.com]
      inject: [{ header: private-token }]

- name: datadog
  variables: [DD_API_KEY]
  companion: datadog-app
  routes:
    - to: &datadog-sites
        - api.datadoghq.com
        - api.us3.datadoghq.com
        - api.us5.datadoghq.com
        - api.ap1.datadoghq.com
        - api.datadoghq.eu
      inject: [{ header: dd-api-key }]

- name: datadog-app
  variables: [DD_APP_KEY, DD_APPLICATION_KEY]
  routes:
    - to: *datadog-sites
      inject: [{ header: dd-application-key }]

- name: sentry
  variables: [SENTRY_AUTH_TOKEN]
  routes:
    - to: [sentry.io]
    - to: [mcp.sentry.dev]
      inject: [{ header: authorization, prefix: "Sentry-Bearer " }]

- name: slack
  variables: [SLACK_BOT_TOKEN, SLACK_TOKEN]
  routes:
    - to: [slack.com, "*.slack.com"]
