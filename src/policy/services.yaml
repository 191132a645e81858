# Where each service's key may go. The first route that fits a request decides.
#
#   inject      The forms that the service takes; by default `Authorization: Bearer`. The key goes in those
#               that the client used, or else in the first. `[]` sends no key.
#   methods, paths   They narrow a route. In these, `*` stands for anything, slashes included.
#   regions     Each host with REGION in it stands for one host for each of these.
#   elsewhere   The route also holds at hosts that none lists, such as a self-hosted copy.
#
# `key_routes` are the requests that make or show a key which would outlive this one's revocation. They get no key, at
# any host. Short-lived tokens that a service's own clients need are left out, and so are webhooks' signing secrets.
#
#   paths       Globs, as in a rule. They hold in any case and spelling, and with an ending such as `.json`.
#               One with no leading `/` may follow up to two segments, such as `/api/v3`. Use that, and not `/**/`, where
#               a path can end in a name that the agent chooses, such as a file's.
#   writes      The same, but GET, HEAD and DELETE get the key.
#   hosts       They narrow an entry. With no paths, it is every request to these.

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
  key_routes:
    - writes:
        - app/installations/*/access_tokens
        - app-manifests/*/conversions
        - applications/*/token/**
        - /**/actions/runners/generate-jitconfig
        - /**/actions/runners/registration-token
        - admin/users/*/authorizations
        - /api/v3/authorizations/**
        - user/keys # an SSH key that the agent adds is as good as one that it is handed
        - repos/*/*/keys
        - repositories/*/keys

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
  key_routes:
    - writes:
        - api/v4/personal_access_tokens/*/rotate
        - api/v4/user/personal_access_tokens
        - api/v4/users/*/personal_access_tokens
        - api/v4/users/*/impersonation_tokens
        - api/v4/*/*/access_tokens/**
        - api/v4/*/*/service_accounts/*/personal_access_tokens/**
        - api/v4/groups/*/manage/*_access_tokens/*/rotate
        - api/v4/*/*/deploy_tokens
        - api/v4/projects/*/cluster_agents/*/tokens
        - api/v4/user/runners
        - api/v4/runners
        - api/v4/**/runners/**/reset_*_token
        - api/v4/runner_controllers/*/tokens/**
        - api/v4/applications/**
        - api/v4/user/applications/**
        - api/v4/user/keys
        - api/v4/users/*/keys
        - api/v4/projects/*/deploy_keys
      paths: [/**/api/v4/projects/*/triggers/**] # a trigger's owner is shown its token

- name: npm
  title: npm
  variables: [NPM_TOKEN, NODE_AUTH_TOKEN]
  routes:
    - to: [registry.npmjs.org] # trusted publishing brings a token of its own
      replace: placeholder
  key_routes:
    - writes: [/**/-/npm/v1/tokens, /**/-/user/org.couchdb.user*]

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
  key_routes:
    - writes: [/api/v1/me/tokens]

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
  key_routes:
    - writes: [/api/settings/**/tokens/**, /api/organizations/**/tokens/**]

# Models

- name: openai
  title: OpenAI
  variables: [OPENAI_API_KEY, CODEX_API_KEY]
  routes:
    - to: [api.openai.com, "*.api.openai.com"]
      elsewhere: true
  key_routes:
    - writes: [/**/organization/admin_api_keys, /**/organization/projects/*/service_accounts, /**/organization/projects/**/api_keys]

- name: anthropic
  title: Anthropic
  variables: [ANTHROPIC_API_KEY]
  alternative: claude-code
  routes:
    - to: [api.anthropic.com]
      elsewhere: true
      inject: [{ header: x-api-key }]
  key_routes: &anthropic-keys
    - writes: [/**/api/oauth/*/create_api_key, /**/v1/tunnels/*/reveal_token, /**/v1/tunnels/*/rotate_token]

- name: claude-code
  title: Claude subscription (claude setup-token)
  variables: [CLAUDE_CODE_OAUTH_TOKEN]
  placeholder: sk-ant-oat01-credlane-placeholder
  routes:
    - to: [api.anthropic.com]
  key_routes: *anthropic-keys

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

- name: mistral
  title: Mistral AI
  variables: [MISTRAL_API_KEY]
  routes: [{ to: [api.mistral.ai, api.eu.mistral.ai, api.us.mistral.ai] }]
  key_routes:
    - writes: [/**/admin/api-keys]

- name: openrouter
  title: OpenRouter
  variables: [OPENROUTER_API_KEY]
  routes: [{ to: [openrouter.ai, eu.openrouter.ai, us.openrouter.ai] }]
  key_routes:
    - writes: [/api/v1/keys, /api/v1/auth/keys/**]

- name: perplexity
  title: Perplexity
  variables: [PERPLEXITY_API_KEY]
  routes: [{ to: [api.perplexity.ai] }]
  key_routes:
    - paths: [/**/generate_auth_token]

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
  key_routes:
    - writes: [/v1/accounts/*/users/*/apiKeys]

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
  key_routes:
    - paths:
        - /api/apps.auth.external.get
        - /api/apps.developerInstall
        - /api/apps.managedInstall
        - /api/apps.manifest.create
        - /api/oauth.v2.exchange
        - /api/oauth.v2.*TokenRotation
        - /api/tooling.tokens.rotate

- name: discord
  title: Discord bots
  variables: [DISCORD_TOKEN, DISCORD_BOT_TOKEN]
  routes:
    - to: [discord.com]
      inject: [{ header: authorization, prefix: Bot }, *bearer]
    - to: ["*.discord.gg"] # the gateway, and the hosts at which a session resumes
      inject: [{ websocket_json: /d/token }]
  key_routes:
    - paths: [/api/**/channels/*/webhooks, /api/**/guilds/*/webhooks, /api/v*/webhooks/*, /api/webhooks/*] # each has a token
      writes: [/api/**/applications/*/bot/reset]

- name: telegram
  title: Telegram bots
  variables: [TELEGRAM_BOT_TOKEN, TELEGRAM_TOKEN]
  placeholder: "123456:credlane-placeholder"
  routes:
    - to: [api.telegram.org]
      inject: [&bot { path: "/bot{secret}/" }, &bot-file { path: "/file/bot{secret}/" }]
    - elsewhere: true
      inject: [*bearer, *bot, *bot-file]
  key_routes:
    - paths: [/**/*ManagedBotToken]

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
  key_routes:
    - writes: [/v2/iam/api_keys, /v2/iam/api_keys/*/rotate, /oauth/token]

# Operations

- name: cloudflare
  title: Cloudflare
  variables: [CLOUDFLARE_API_TOKEN]
  routes: [{ to: [api.cloudflare.com], replace: placeholder }]
  key_routes:
    - paths: [/**/accounts/*/cfd_tunnel/*/token, /**/accounts/*/warp_connector/*/token, /**/accounts/*/images/v1/keys/**]
      writes:
        - user/tokens
        - user/tokens/*/value
        - /**/accounts/*/tokens
        - /**/accounts/*/tokens/*/value
        - /**/access/service_tokens
        - /**/access/service_tokens/*/rotate
        - /**/accounts/*/calls/apps
        - /**/accounts/*/calls/turn_keys
        - /**/accounts/*/cfd_tunnel
        - /**/accounts/*/cws/basic-auth-credentials/**
        - /**/accounts/*/moq/relays/*/tokens
        - /**/accounts/*/oauth_clients
        - /**/accounts/*/oauth_clients/*/rotate_secret
        - /**/accounts/*/r2/temp-access-credentials
        - /**/accounts/*/stream/keys
        - /**/accounts/*/warp_connector

- name: vercel
  title: Vercel
  variables: [VERCEL_TOKEN]
  placeholder: credlane_placeholder
  routes: [{ to: [api.vercel.com] }]
  key_routes:
    - paths: [/**/edge-config/*/token*/**, /**/global-config/*/token*/**]
      writes: [/**/user/tokens, /**/api-keys, /**/installations/*/credentials/rotate, /**/protection-bypass]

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
  key_routes: &datadog-keys
    - paths: [/api/v1/api_key/**, /api/v1/application_key/**, /api/v2/api_keys/*, /api/v2/**/application_keys/*]
      writes:
        - /api/v1/org
        - /api/v2/api_keys
        - /api/v2/**/application_keys
        - /api/v2/personal_access_tokens
        - /api/v2/service_accounts/*/access_tokens

- name: datadog-app
  title: Datadog's application key
  variables: [DD_APP_KEY, DD_APPLICATION_KEY]
  routes:
    - to: [api.REGION]
      regions: *datadog-sites
      elsewhere: true
      inject: [{ header: dd-application-key }]
  key_routes: *datadog-keys

- name: sentry
  title: Sentry
  variables: [SENTRY_AUTH_TOKEN]
  routes:
    - to: [sentry.io, us.sentry.io, us2.sentry.io, de.sentry.io]
      elsewhere: true
    - to: [mcp.sentry.dev]
      inject: [{ header: authorization, prefix: "Sentry-Bearer " }]
  key_routes:
    - paths: [/**/api/0/api-applications/**, /**/api/0/sentry-apps/*/api-tokens]
      writes:
        - /**/api/0/api-tokens
        - /**/api/0/organizations/*/org-auth-tokens
        - /**/api/0/organizations/*/api-keys
        - /**/api/0/sentry-apps
        - /**/api/0/sentry-apps/*/rotate-secret
        - /**/api/0/sentry-app-installations/*/authorizations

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
    - to: ["*.googleapis.com"]
  key_routes: # a host has other names too, such as `sts.mtls`, and gRPC has the method's name for a path
    - hosts: ["*iamcredentials*", "*agentidentitycredentials*", "oauth2.*", "*-oauth2.*", "oauth2-*.p.*", "sts.*", "*-sts.*", "sts-*.p.*"]
    - paths: [/oauth2/**/token, /**/projects/*/hmacKeys*/**, /**/CreateHmacKey]
    - hosts: ["iam.*", "*-iam.*", "iam-*.p.*"]
      paths:
        - /**/keys*/**
        - /**/*:sign*
        - /**/Sign*
        - /**/*ServiceAccountKey*
        - /**/*batch*/**
        - /**/oauthClients/*/credentials/**
        - /**/*OauthClientCredential*
    - hosts: ["storage.*", "storage-*", "*-storage.*"] # the XML API makes HMAC keys at its root
      paths: [/]
    - hosts: ["*apikeys*"] # a new key is in its operation's result
      paths: [/**/*KeyString, /**/operations/**, /**/*Operation, /**/*batch*/**]
      writes: [/**/keys, /**/*:clone, /**/CreateKey, /**/CloneKey]
    - hosts: ["*aiplatform*"]
      paths: [/*/vertexExpress:*]
    - hosts: ["*apigee*"]
      paths: [/**/apps/**]
    - hosts: ["*cloudbuild*", "*developerconnect*"]
      paths: [/**/*ReadToken, /**/*ReadWriteToken, /**/*FetchAccessToken]
    - hosts: ["*firestore*"]
      writes: [/*/projects/*/databases/*/userCreds/**, /*/CreateUserCreds, /*/ResetUserPassword]
    - hosts: ["iap.*", "*-iap.*", "iap-*.p.*"]
      paths: [/**/*IdentityAwareProxyClient*/**]
    - hosts: ["*managedidentities*", "*recaptchaenterprise*", "*vmwareengine*"]
      paths: [/**/*ResetAdminPassword, /**/*RetrieveLegacySecretKey, /**/*Show*Credentials]
    - hosts: ["*oslogin*"]
      writes: [/**/*ImportSshPublicKey, /**/sshPublicKeys, /**/CreateSshPublicKey]
    - hosts: ["*publicca*"]
      writes: [/**/*ExternalAccountKey*]
    - hosts: ["redis.*", "*-redis.*", "redis-*.p.*"]
      paths: [/**/*AuthString, /**/*AuthToken*/**]
    - hosts: ["*sqladmin*"]
      writes: [/**/sslCerts]
