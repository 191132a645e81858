# Where each service's key may go. The first route that fits a request decides.
#
#   inject      The forms that the service takes; by default `Authorization: Bearer`. The key goes in those
#               that the client used, or else in the first. `[]` sends no key.
#   paths       In these, `*` stands for anything, slashes included.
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
  variables: [GITLAB_TOKEN]
  routes:
    - to: [gitlab.com]
      elsewhere: true
      paths: ["/api/*"]
      inject: &gitlab-api [{ header: private-token }]
    - to: [gitlab.com]
      elsewhere: true
      paths: ["*/info/lfs/*", "*/gitlab-lfs/*"]
      inject: &gitlab-git [{ basic: { username: oauth2 } }]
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
    - to: [registry.npmjs.org]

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
    - to: [huggingface.co, router.huggingface.co, datasets-server.huggingface.co]

# Models

- name: openai
  title: OpenAI
  variables: [OPENAI_API_KEY, CODEX_API_KEY]
  routes:
    - to: [api.openai.com]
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
  title: A Claude subscription, from `claude setup-token`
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
      paths: ["/v1*/openai/*"]
    - to: [generativelanguage.googleapis.com]
      elsewhere: true
      inject: [{ header: x-goog-api-key }, { query: key }]

- name: bedrock
  title: Amazon Bedrock, with an API key
  variables: [AWS_BEARER_TOKEN_BEDROCK]
  routes:
    - to:
        - bedrock-runtime.us-east-1.amazonaws.com
        - bedrock-runtime.us-east-2.amazonaws.com
        - bedrock-runtime.us-west-1.amazonaws.com
        - bedrock-runtime.us-west-2.amazonaws.com
        - bedrock-runtime.ca-central-1.amazonaws.com
        - bedrock-runtime.sa-east-1.amazonaws.com
        - bedrock-runtime.eu-central-1.amazonaws.com
        - bedrock-runtime.eu-central-2.amazonaws.com
        - bedrock-runtime.eu-north-1.amazonaws.com
        - bedrock-runtime.eu-south-1.amazonaws.com
        - bedrock-runtime.eu-south-2.amazonaws.com
        - bedrock-runtime.eu-west-1.amazonaws.com
        - bedrock-runtime.eu-west-2.amazonaws.com
        - bedrock-runtime.eu-west-3.amazonaws.com
        - bedrock-runtime.ap-northeast-1.amazonaws.com
        - bedrock-runtime.ap-northeast-2.amazonaws.com
        - bedrock-runtime.ap-northeast-3.amazonaws.com
        - bedrock-runtime.ap-south-1.amazonaws.com
        - bedrock-runtime.ap-south-2.amazonaws.com
        - bedrock-runtime.ap-southeast-1.amazonaws.com
        - bedrock-runtime.ap-southeast-2.amazonaws.com

- { name: cerebras, title: Cerebras, variables: [CEREBRAS_API_KEY], routes: [{ to: [api.cerebras.ai] }] }
- { name: cohere, title: Cohere, variables: [CO_API_KEY, COHERE_API_KEY], routes: [{ to: [api.cohere.com, api.cohere.ai] }] }
- { name: fireworks, title: Fireworks AI, variables: [FIREWORKS_API_KEY], routes: [{ to: [api.fireworks.ai] }] }
- { name: groq, title: Groq, variables: [GROQ_API_KEY], routes: [{ to: [api.groq.com] }] }
- { name: mistral, title: Mistral AI, variables: [MISTRAL_API_KEY], routes: [{ to: [api.mistral.ai] }] }
- { name: openrouter, title: OpenRouter, variables: [OPENROUTER_API_KEY], routes: [{ to: [openrouter.ai] }] }
- { name: perplexity, title: Perplexity, variables: [PERPLEXITY_API_KEY], routes: [{ to: [api.perplexity.ai] }] }
- { name: replicate, title: Replicate, variables: [REPLICATE_API_TOKEN], routes: [{ to: [api.replicate.com] }] }
- { name: together, title: Together AI, variables: [TOGETHER_API_KEY], routes: [{ to: [api.together.ai, api.together.xyz] }] }
- { name: xai, title: xAI, variables: [XAI_API_KEY], routes: [{ to: [api.x.ai] }] }

- name: deepseek
  title: DeepSeek
  variables: [DEEPSEEK_API_KEY]
  routes:
    - to: [api.deepseek.com]
      inject: [*bearer, { header: x-api-key }] # it speaks Anthropic's API too

# Chat and work

- name: slack
  title: Slack
  variables: [SLACK_BOT_TOKEN, SLACK_TOKEN]
  placeholder: xoxb-credlane-placeholder
  routes:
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
    - to: [api.stripe.com, files.stripe.com]
      elsewhere: true
      inject: [{ basic: {} }]
    - to: [mcp.stripe.com]

# Operations

- { name: cloudflare, title: Cloudflare, variables: [CLOUDFLARE_API_TOKEN], routes: [{ to: [api.cloudflare.com], replace: placeholder }] }
- { name: vercel, title: Vercel, variables: [VERCEL_TOKEN], routes: [{ to: [api.vercel.com] }] }

- name: datadog
  title: Datadog
  variables: [DD_API_KEY]
  companion: datadog-app
  routes:
    - to: &datadog-sites
        - api.datadoghq.com
        - api.us3.datadoghq.com
        - api.us5.datadoghq.com
        - api.ap1.datadoghq.com
        - api.ap2.datadoghq.com
        - api.uk1.datadoghq.com
        - api.datadoghq.eu
        - api.ddog-gov.com
        - api.us2.ddog-gov.com
      elsewhere: true
      inject: [{ header: dd-api-key }]

- name: datadog-app
  title: Datadog's application key
  variables: [DD_APP_KEY, DD_APPLICATION_KEY]
  routes:
    - to: *datadog-sites
      elsewhere: true
      inject: [{ header: dd-application-key }]

- name: sentry
  title: Sentry
  variables: [SENTRY_AUTH_TOKEN]
  routes:
    - to: [sentry.io, us.sentry.io, de.sentry.io]
      elsewhere: true
    - to: [mcp.sentry.dev]
      inject: [{ header: authorization, prefix: "Sentry-Bearer " }]
