# Where each service's key may go. The first route that fits a request decides.
#
#   inject      The forms that the service takes; by default `Authorization: Bearer`. The key goes in those
#               that the client used, or else in the first. `[]` sends no key.
#   hosts, methods, paths   They narrow a route. In these, `*` stands for anything, slashes included.
#   regions     Each host with REGION in it stands for one host for each of these.
#   elsewhere   The route also holds at hosts that none lists, such as a self-hosted copy.

# Code

- name: github
  title: GitHub
  variables: [GH_TOKEN, GITHUB_TOKEN]
  routes:
    - to: [github.com] # given a key, GitHub redirects these to a URL that refuses HEAD
      methods: [HEAD]
      paths: ["/*/*/releases/download/*", "/*/*/releases/latest/download/*"]
      inject: []
    - to: [github.com] # a sign-in would take the key for an OAuth client's
      paths: ["/login/*"]
      inject: []
    - to: [github.com] # LFS sends back the tokens that it is handed
      elsewhere: true
      paths: ["*/info/lfs/*"]
      inject: &github-git [{ basic: { username: x-access-token } }]
      replace: placeholder
    - elsewhere: true
      paths: &git ["*/info/refs", "*/git-upload-pack", "*/git-receive-pack"]
      inject: *github-git
    - to: [github.com]
      inject: *github-git
    - to:
        - api.github.com
        - uploads.github.com
        - raw.githubusercontent.com
        - codeload.github.com
        - api.githubcopilot.com
      elsewhere: true
    - to: ["*.githubcopilot.com"] # Copilot's clients trade the key for a token of their own
      replace: placeholder

- name: gitlab
  title: GitLab
  variables: [GITLAB_TOKEN, GITLAB_ACCESS_TOKEN, GITLAB_PRIVATE_TOKEN]
  routes:
    - to: [gitlab.com]
      elsewhere: true
      paths: ["/api/v4/*/packages/pypi*", "/jwt/auth"]
      inject: [&private-token { header: private-token }, &gitlab-basic { basic: { username: oauth2 } }]
    - to: [gitlab.com]
      elsewhere: true
      paths: ["/api/*"]
      inject: &gitlab-api [*private-token]
    - to: [gitlab.com]
      elsewhere: true
      paths: ["*/info/lfs/*", "*/gitlab-lfs/*"]
      inject: &gitlab-git [*gitlab-basic]
      replace: placeholder
    - to: [gitlab.com]
      elsewhere: true
      paths: *git
      inject: *gitlab-git
    - to: [gitlab.com]
      elsewhere: true
      inject: *gitlab-api

- name: npm
  title: npm
  variables: [NPM_TOKEN, NODE_AUTH_TOKEN]
  routes:
    - to: [registry.npmjs.org] # trusted publishing brings a token of its own
      replace: placeholder

- name: pypi
  title: PyPI uploads
  variables: [TWINE_PASSWORD, UV_PUBLISH_TOKEN]
  placeholder: pypi-credlane-placeholder
  routes:
    - to: [upload.pypi.org]
      inject: [{ basic: { username: __token__ } }]

- name: crates-io
  title: crates.io
  variables: [CARGO_REGISTRY_TOKEN]
  routes:
    - to: [crates.io]
      inject: [{ header: authorization }]

- name: huggingface
  title: Hugging Face
  variables: [HF_TOKEN, HUGGING_FACE_HUB_TOKEN]
  placeholder: hf_credlane-placeholder
  routes:
    - to: [huggingface.co]
      paths: ["*/info/refs", "*/git-upload-pack", "*/git-receive-pack", "*/info/lfs/*"]
      inject: [{ basic: { username: token } }, &bearer { header: authorization, prefix: Bearer }]
      replace: placeholder
    - to: [huggingface.co, router.huggingface.co, datasets-server.huggingface.co, api.endpoints.huggingface.cloud]

# Models

- name: openai
  title: OpenAI
  variables: [OPENAI_API_KEY, CODEX_API_KEY]
  routes:
    - to: [api.openai.com, "*.api.openai.com"]
      elsewhere: true

- name: anthropic
  title: Anthropic
  variables: [ANTHROPIC_API_KEY]
  alternative: claude-code
  routes:
    - to: [api.anthropic.com]
      elsewhere: true
      inject: [{ header: x-api-key }]

- name: claude-code
  title: Claude subscription (claude setup-token)
  variables: [CLAUDE_CODE_OAUTH_TOKEN]
  placeholder: sk-ant-oat01-credlane-placeholder
  routes:
    - to: [api.anthropic.com]

- name: gemini
  title: Google Gemini
  variables: [GEMINI_API_KEY, GOOGLE_API_KEY]
  routes:
    - to: [generativelanguage.googleapis.com]
      elsewhere: true
      paths: ["/v1*/openai/*", "/v1*/chat/completions"]
    - to: [generativelanguage.googleapis.com]
      elsewhere: true
      inject: [{ header: x-goog-api-key }, { query: key }]

- name: bedrock
  title: Amazon Bedrock, with an API key
  variables: [AWS_BEARER_TOKEN_BEDROCK]
  routes:
    - to: ["bedrock-runtime.REGION.amazonaws.com", "bedrock.REGION.amazonaws.com", "bedrock-mantle.REGION.api.aws"]
      regions: [
        af-south-1, ap-east-2, ap-northeast-1, ap-northeast-2, ap-northeast-3, ap-south-1, ap-south-2,
        ap-southeast-1, ap-southeast-2, ap-southeast-3, ap-southeast-4, ap-southeast-5, ap-southeast-6,
        ap-southeast-7, ca-central-1, ca-west-1, eu-central-1, eu-central-2, eu-north-1, eu-south-1, eu-south-2,
        eu-west-1, eu-west-2, eu-west-3, il-central-1, me-central-1, me-south-1, mx-central-1, sa-east-1,
        us-east-1, us-east-2, us-gov-east-1, us-gov-west-1, us-west-1, us-west-2,
      ]

- { name: cerebras, title: Cerebras, variables: [CEREBRAS_API_KEY], routes: [{ to: [api.cerebras.ai] }] }
- { name: cohere, title: Cohere, variables: [CO_API_KEY, COHERE_API_KEY], routes: [{ to: [api.cohere.com, api.cohere.ai] }] }

- { name: groq, title: Groq, variables: [GROQ_API_KEY], routes: [{ to: [api.groq.com] }] }
- { name: mistral, title: Mistral AI, variables: [MISTRAL_API_KEY], routes: [{ to: [api.mistral.ai, api.eu.mistral.ai, api.us.mistral.ai] }] }
- { name: openrouter, title: OpenRouter, variables: [OPENROUTER_API_KEY], routes: [{ to: [openrouter.ai, eu.openrouter.ai, us.openrouter.ai] }] }
- { name: perplexity, title: Perplexity, variables: [PERPLEXITY_API_KEY], routes: [{ to: [api.perplexity.ai] }] }
- { name: replicate, title: Replicate, variables: [REPLICATE_API_TOKEN], routes: [{ to: [api.replicate.com] }] }
- { name: together, title: Together AI, variables: [TOGETHER_API_KEY], routes: [{ to: [api.together.ai, api-inference.together.ai, api.together.xyz] }] }
- { name: xai, title: xAI, variables: [XAI_API_KEY], routes: [{ to: [api.x.ai] }] }

- name: deepseek
  title: DeepSeek
  variables: [DEEPSEEK_API_KEY]
  routes:
    - to: [api.deepseek.com]
      inject: &also-anthropic [*bearer, { header: x-api-key }]

- name: fireworks
  title: Fireworks AI
  variables: [FIREWORKS_API_KEY]
  routes:
    - to: [api.fireworks.ai]
      inject: *also-anthropic

# Chat and work

- name: slack
  title: Slack
  variables: [SLACK_BOT_TOKEN, SLACK_TOKEN]
  placeholder: xoxb-credlane-placeholder
  routes:
    - to: [files.slack.com] # it stores a body whole
    - to: [slack.com, "*.slack.com"] # these take an app's token, or an OAuth client's secret
      paths: ["/api/apps.connections.open", "/api/apps.event.*", "/api/oauth.*", "/api/openid.connect.token"]
      replace: placeholder
    - to: [slack.com, "*.slack.com"]
      elsewhere: true
      paths: ["/api/*"]
      inject: [*bearer, { form: token }, { query: token }]
    - to: [slack.com, "*.slack.com"]
      elsewhere: true

- name: discord
  title: Discord bots
  variables: [DISCORD_TOKEN, DISCORD_BOT_TOKEN]
  routes:
    - to: [discord.com]
      inject: [{ header: authorization, prefix: Bot }, *bearer]
    - to: ["*.discord.gg"] # the gateway, and the hosts at which a session resumes
      inject: [{ websocket_json: /d/token }]

- name: telegram
  title: Telegram bots
  variables: [TELEGRAM_BOT_TOKEN, TELEGRAM_TOKEN]
  placeholder: "123456:credlane-placeholder"
  routes:
    - to: [api.telegram.org]
      inject: [&bot { path: "/bot{secret}/" }, &bot-file { path: "/file/bot{secret}/" }]
    - elsewhere: true
      inject: [*bearer, *bot, *bot-file]

- name: linear
  title: Linear
  variables: [LINEAR_API_KEY]
  routes:
    - to: [api.linear.app]
      inject: [{ header: authorization }, *bearer] # an API key has no scheme

- { name: notion, title: Notion, variables: [NOTION_TOKEN, NOTION_API_KEY], routes: [{ to: [api.notion.com] }] }

- name: stripe
  title: Stripe
  variables: [STRIPE_API_KEY, STRIPE_SECRET_KEY]
  placeholder: sk_live_credlane-placeholder # live, so that no agent takes a real account for a test
  routes:
    - to: [api.stripe.com]
      paths: ["/v2/*"]
    - to: [api.stripe.com, files.stripe.com, connect.stripe.com]
      elsewhere: true
      inject: [{ basic: {} }]
    - to: [mcp.stripe.com]

# Operations

- { name: cloudflare, title: Cloudflare, variables: [CLOUDFLARE_API_TOKEN], routes: [{ to: [api.cloudflare.com], replace: placeholder }] }
- { name: vercel, title: Vercel, variables: [VERCEL_TOKEN], placeholder: credlane_placeholder, routes: [{ to: [api.vercel.com] }] }

- name: datadog
  title: Datadog
  variables: [DD_API_KEY]
  companion: datadog-app
  routes:
    - to: [api.REGION, http-intake.logs.REGION, event-management-intake.REGION]
      regions: &datadog-sites [
        datadoghq.com, us3.datadoghq.com, us5.datadoghq.com, ap1.datadoghq.com, ap2.datadoghq.com,
        uk1.datadoghq.com, datadoghq.eu, ddog-gov.com, us2.ddog-gov.com,
      ]
      elsewhere: true
      inject: [{ header: dd-api-key }]

- name: datadog-app
  title: Datadog's application key
  variables: [DD_APP_KEY, DD_APPLICATION_KEY]
  routes:
    - to: [api.REGION]
      regions: *datadog-sites
      elsewhere: true
      inject: [{ header: dd-application-key }]

- name: sentry
  title: Sentry
  variables: [SENTRY_AUTH_TOKEN]
  routes:
    - to: [sentry.io, us.sentry.io, us2.sentry.io, de.sentry.io]
      elsewhere: true
    - to: [mcp.sentry.dev]
      inject: [{ header: authorization, prefix: "Sentry-Bearer " }]

# Keys that sign. A credential of that `kind` takes these routes and variables, whatever its service.

- name: aws
  title: AWS, signed with SigV4
  kind: aws
  variables: [AWS_SECRET_ACCESS_KEY, AWS_ACCESS_KEY_ID, AWS_SESSION_TOKEN]
  routes:
    - to: ["*.amazonaws.com", "*.amazonaws.com.cn", "*.api.aws", "*.on.aws"]

- name: google
  title: Google Cloud, with a service account
  kind: google_service_account
  variables: [GOOGLE_APPLICATION_CREDENTIALS]
  routes:
    - to: &google ["*.googleapis.com"] # these hand out tokens, also under other names such as `sts.mtls`
      hosts: ["*iamcredentials*", "oauth2.*", "*-oauth2.*", "oauth2-*.p.*", "sts.*", "*-sts.*", "sts-*.p.*"]
      inject: []
    - to: *google # and these, keys
      hosts: ["iam.*", "*-iam.*", "iam-*.p.*"]
      paths: ["*/keys*", "*:sign*", "*ServiceAccountKey*", "*/Sign*", "*batch*"]
      inject: []
    - to: *google # the XML API makes HMAC keys at its root
      hosts: ["storage.*", "storage-*", "*-storage.*"]
      paths: [/]
      inject: []
    - to: *google
      paths: ["/oauth2/*/token", "*/projects/*/hmacKeys*", "*/CreateHmacKey"]
      inject: []
    - to: *google
