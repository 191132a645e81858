# The JSON Schema of credlane.yaml. `credlane schema` prints it, with each key in snake_case too. For that,
# keys are in camelCase here, and conditions use `required` and `properties`, never `dependencies`.
# tests/interop/test_schema.py keeps it in step with the reader.
$schema: http://json-schema.org/draft-07/schema#
title: credlane.yaml
description: Which requests get which credential, and where the agent may connect.
type: object
additionalProperties: false
patternProperties:
  ^x-: { description: "Ignored, as a place for anchors." }
properties:
  org: { $ref: "#/definitions/name", default: default, description: The agent's org. It is created if missing. }
  workspace: { $ref: "#/definitions/name", default: default, description: The agent's workspace. It is created if missing. }
  agent: { $ref: "#/definitions/name", default: default, description: The agent's id. It is created if missing. }
  environment:
    description: The agent's routing.
    type: [object, "null"]
    additionalProperties: false
    properties:
      credentialRouting:
        description: The rules. For one host, the first whose methods and paths match wins.
        anyOf: [{ type: [array, "null"], items: { $ref: "#/definitions/rule" } }, { $ref: "#/definitions/rule" }]
  credentials:
    description: Credentials that join the cascade, and are never written to the database.
    anyOf: [{ type: [array, "null"], items: { $ref: "#/definitions/credential" } }, { $ref: "#/definitions/credential" }]
  providers:
    description: The authorization servers that tokens come from.
    anyOf: [{ type: [array, "null"], items: { $ref: "#/definitions/provider" } }, { $ref: "#/definitions/provider" }]
  vault: { $ref: "#/definitions/vault", description: The Vault or OpenBao server that `vault` sources read. }
  identity: { $ref: "#/definitions/identity", description: Who asks for tokens. }
  egress: { $ref: "#/definitions/egress", description: "Where the agent may connect, and by which route." }
  limits: { $ref: "#/definitions/limits", description: "Connections, requests, memory and timeouts." }
allOf:
  - if: { not: { required: [vault] } }
    then:
      properties:
        credentials: { $ref: "#/definitions/entriesWithoutVault" }
        providers: { $ref: "#/definitions/entriesWithoutVault" }
  - if: { required: [identity], properties: { identity: { type: object, required: [jwtSvidFile] } } }
    then: { properties: { providers: { $ref: "#/definitions/providersWithoutX509" } } }

definitions:
  # Rules

  rule:
    type: object
    additionalProperties: false
    required: [destination]
    properties:
      destination: { $ref: "#/definitions/destination", description: "[scheme://]host[:port]; https and 443 by default. \"*.example.com\" is every subdomain." }
      injectionMethod:
        description: "`sidecar` sends a stored credential, `client_credentials` the agent's token, and `token_exchange` a user's."
        enum: [sidecar, client_credentials, token_exchange]
        default: sidecar
      credentialRef: { $ref: "#/definitions/name", description: "For `sidecar`: a credential's name." }
      methods:
        description: The HTTP methods that the rule covers; by default all.
        anyOf: [{ type: array, minItems: 1, items: { $ref: "#/definitions/method" } }, { $ref: "#/definitions/method" }]
      paths:
        description: Globs of the paths that the rule covers; by default all. `*` stays in one segment, and `**` spans them.
        anyOf: [{ type: array, minItems: 1, items: { $ref: "#/definitions/pathGlob" } }, { $ref: "#/definitions/pathGlob" }]
      inject:
        description: Where the secret goes; by default the credential's place, else its service's, else Bearer.
        anyOf: [{ $ref: "#/definitions/ruleForm" }, { type: array, minItems: 1, items: { $ref: "#/definitions/ruleForm" } }]
      replace:
        description: With `placeholder`, a request keeps a value of its own in the secret's place. That is the default where a service hands out tokens.
        enum: [always, placeholder]
        default: always
      ttl: { $ref: "#/definitions/duration", default: 5m, description: "The longest a token is reused, and the rule works while the control plane is unreachable." }
      scrub: { $ref: "#/definitions/flag", default: true, description: Mask the secret in replies. }
      provider: { $ref: "#/definitions/name", description: "For a token rule: a provider's name; by default the one named `default`." }
      scopes:
        description: "For a token rule: the scopes to ask for."
        anyOf: [{ type: [array, "null"], items: { $ref: "#/definitions/text" } }, { $ref: "#/definitions/text" }]
      audience: { $ref: "#/definitions/text", description: "For a token rule: the audience to ask for." }
      resource: { type: string, pattern: "^[^#:]+:[^#]*$", description: "For a token rule: the resource to ask for, as an absolute URI with no fragment." }
      mcp: { $ref: "#/definitions/callLists", description: "Which MCP tools are allowed, held or denied." }
      graphql: { $ref: "#/definitions/callLists", description: "Which GraphQL mutations are allowed, held or denied." }
      approval: { enum: [none, required], default: none, description: Whether each request is held for a person's approval. }
      rateLimit:
        description: How many requests each sidecar lets through in a sliding window.
        type: object
        additionalProperties: false
        required: [requests, per]
        properties:
          requests: { allOf: [{ $ref: "#/definitions/count" }], maximum: 100000, description: "The number of requests, up to 100,000." }
          per: { allOf: [{ $ref: "#/definitions/duration" }], maximum: 2678400, description: "The window, up to 31 days." }
    allOf:
      - if: { properties: { injectionMethod: { const: sidecar } } }
        then: { required: [credentialRef], properties: { provider: false, scopes: false, audience: false, resource: false } }
        else: { properties: { credentialRef: false } }
      - if: { required: [injectionMethod], properties: { injectionMethod: { const: token_exchange } } }
        then: { properties: { replace: false } }
      - if: { required: [mcp] }
        then: { properties: { graphql: false } }

  form:
    type: object
    additionalProperties: false
    properties:
      header: { $ref: "#/definitions/token", description: Send the secret in this header. }
      prefix: { $ref: "#/definitions/text", description: "With `header`: what comes before the secret, such as Token." }
      basic:
        description: Send the secret by Basic authentication.
        type: [object, "null"]
        additionalProperties: false
        properties:
          username: { type: [string, number, boolean], pattern: "^[^:]*$", description: "The user name. Without it, the secret is the user name." }
      query: { $ref: "#/definitions/filledText", description: Send the secret in this query parameter. }
      path: { type: string, pattern: '^/.*\{secret\}', description: "Send the secret in the start of the path, as in \"/bot{secret}/\"." }
      cookie: { $ref: "#/definitions/token", description: Send the secret in this cookie. }
      subprotocol: { $ref: "#/definitions/token", description: Send the secret as a WebSocket subprotocol with this prefix. }
      form: { $ref: "#/definitions/filledText", description: Send the secret in this field of a URL-encoded or multipart form. }
      json: { $ref: "#/definitions/pointer", description: Send the secret at this pointer in a JSON body. }
      websocketJson: { $ref: "#/definitions/pointer", description: Send the secret at this pointer in each of a WebSocket's text messages. }
    allOf: [{ $ref: "#/definitions/oneForm" }]

  ruleForm:
    type: object
    additionalProperties: false
    properties:
      header: { $ref: "#/definitions/form/properties/header" }
      prefix: { $ref: "#/definitions/form/properties/prefix" }
      basic: { $ref: "#/definitions/form/properties/basic" }
      query: { $ref: "#/definitions/form/properties/query" }
      path: { $ref: "#/definitions/form/properties/path" }
      cookie: { $ref: "#/definitions/form/properties/cookie" }
      subprotocol: { $ref: "#/definitions/form/properties/subprotocol" }
      form: { $ref: "#/definitions/form/properties/form" }
      json: { $ref: "#/definitions/form/properties/json" }
      websocketJson: { $ref: "#/definitions/form/properties/websocketJson" }
      credentialRef: { $ref: "#/definitions/name", description: "A second credential to send in this place, with the rule's own." }
    allOf: [{ $ref: "#/definitions/oneForm" }]

  oneForm:
    oneOf:
      - required: [header]
      - required: [basic]
      - required: [query]
      - required: [path]
      - required: [cookie]
      - required: [subprotocol]
      - required: [form]
      - required: [json]
      - required: [websocketJson]
    if: { required: [prefix] }
    then: { required: [header] }

  callLists:
    type: object
    additionalProperties: false
    properties:
      allow: { $ref: "#/definitions/calls", description: "The calls that pass. With this list, a call that fits no list is denied." }
      ask: { $ref: "#/definitions/calls", description: The calls that are held for an approval. }
      deny: { $ref: "#/definitions/calls", description: The calls that are denied. }

  calls:
    anyOf: [{ type: [array, "null"], maxItems: 1000, items: { $ref: "#/definitions/call" } }, { $ref: "#/definitions/call" }]

  call:
    anyOf:
      - $ref: "#/definitions/filledText"
      - type: object
        additionalProperties: false
        required: [name]
        properties:
          name: { $ref: "#/definitions/filledText", description: A glob on the name of a tool or a mutation. }
          when:
            description: JSON pointers into the arguments, all of which must fit. Each lists globs, whole numbers, true or false.
            type: object
            maxProperties: 32
            propertyNames: { pattern: '^\s*/' }
            additionalProperties:
              type: [array, string, integer, boolean]
              minItems: 1
              maxItems: 256
              items: { type: [string, integer, boolean] }

  # Credentials

  credential:
    type: object
    additionalProperties: false
    required: [name]
    properties:
      name: { $ref: "#/definitions/name", description: The name that rules give in `credentialRef`. }
      valueFrom: { $ref: "#/definitions/source", description: Where the value comes from. }
      service: { $ref: "#/definitions/name", description: The service that it is for; by default its name. A well-known one has default `inject` forms. }
      scope: { enum: [org, workspace], default: workspace, description: Its level in the cascade. }
      sharingMode:
        description: Whether the levels below may override it, must use it, or do not inherit it.
        enum: [inherit, enforce, isolated]
        default: inherit
      destinations:
        description: The only places where it may go; by default those of the rules that name it.
        anyOf: [{ type: array, minItems: 1, items: { $ref: "#/definitions/destination" } }, { $ref: "#/definitions/destination" }]
      inject:
        description: Where the secret goes, unless a rule says.
        anyOf: [{ $ref: "#/definitions/form" }, { type: array, minItems: 1, items: { $ref: "#/definitions/form" } }]
      placeholder:
        description: What the agent holds, for a client that checks a key's shape; by default its service's, else credlane-placeholder.
        type: [string, number]
        pattern: '^\s*[!-~]{8,512}\s*$'
        not: { type: integer, minimum: -999999, maximum: 9999999 }
      kind:
        description: A key that is sent, or one that signs.
        enum: [api_key, aws, github_app, google_service_account]
        default: api_key
      aws: { $ref: "#/definitions/aws", description: "The settings of `kind: aws`." }
      githubApp: { $ref: "#/definitions/githubApp", description: "The settings of `kind: github_app`." }
      google: { $ref: "#/definitions/google", description: "The settings of `kind: google_service_account`." }
    allOf:
      - if: { required: [kind], properties: { kind: { const: aws } } }
        then: { required: [aws], properties: { inject: false } }
        else: { properties: { aws: false } }
      - if: { required: [kind], properties: { kind: { const: github_app } } }
        then: { required: [githubApp] }
        else: { properties: { githubApp: false } }
      - if: { required: [google] }
        then: { required: [kind], properties: { kind: { const: google_service_account } } }
      - if: { required: [aws], properties: { aws: { required: [roleArn] } } }
        then: { properties: { valueFrom: false } }
        else: { required: [valueFrom] }
      - if: { required: [valueFrom], properties: { valueFrom: { required: [env] } } }
        then: { properties: { aws: { required: [accessKeyId] } } }

  aws:
    type: object
    additionalProperties: false
    required: [services]
    properties:
      services: { $ref: "#/definitions/words", description: "The signing names that it signs for, such as s3 and bedrock, or \"*\"." }
      accessKeyId: { $ref: "#/definitions/word", description: The key's id. Leave it out if the source gives a credential_process's JSON. }
      roleArn: { $ref: "#/definitions/roleArn", description: "In place of a value: a role to assume with the agent's SVID." }
      region: { $ref: "#/definitions/word", description: "For a role: STS's region; by default the global endpoint." }
      audience: { $ref: "#/definitions/word", default: sts.amazonaws.com, description: "For a role: the SVID's audience." }
    if: { required: [roleArn] }
    then: { properties: { accessKeyId: false } }
    else: { properties: { region: false, audience: false } }

  githubApp:
    type: object
    additionalProperties: false
    required: [appId, installationId]
    properties:
      appId: { $ref: "#/definitions/word", description: "The app's id, or its client id." }
      installationId: { type: [integer, string], minimum: 0, pattern: "^[0-9]+$", description: The number at the end of the installation's URL. }
      repositories: { $ref: "#/definitions/words", description: "Their names, without the owner; by default all of the installation's." }
      permissions:
        description: "Such as { contents: read }; by default all of the installation's."
        type: object
        minProperties: 1
        additionalProperties: { enum: [read, write, admin] }
      apiUrl: { $ref: "#/definitions/url", description: "For GitHub Enterprise, such as https://github.example.com/api/v3." }

  google:
    type: [object, "null"]
    additionalProperties: false
    properties:
      scopes: { $ref: "#/definitions/words", default: ["https://www.googleapis.com/auth/cloud-platform"], description: The token's scopes. }
      subject: { type: string, pattern: "@", description: "With domain-wide delegation, the email address of the user to act as." }
      projectId: { $ref: "#/definitions/word", description: By default the account's. Give it if the value comes from a command or a store. }

  # Sources

  source:
    type: object
    additionalProperties: false
    properties:
      env: { $ref: "#/definitions/localSource/properties/env" }
      file: { $ref: "#/definitions/localSource/properties/file" }
      command:
        description: A program that prints the secret, and its arguments. No shell reads this.
        anyOf:
          - { type: array, minItems: 1, items: [{ $ref: "#/definitions/filledText" }], additionalItems: { $ref: "#/definitions/text" } }
          - $ref: "#/definitions/filledText"
      key: { $ref: "#/definitions/text", description: "With `command`: a field of its JSON output." }
      timeout: { $ref: "#/definitions/duration", default: 30s, description: "With `command`: when it is killed." }
      signInVariables:
        description: "With `command`: more variables to keep from the agent."
        anyOf: [{ type: [array, "null"], items: { $ref: "#/definitions/variable" } }, { $ref: "#/definitions/variable" }]
      vault:
        description: A secret in the server that the file's `vault` names.
        type: object
        additionalProperties: false
        required: [path]
        properties:
          path: { type: string, pattern: "[^/]/[^/]", description: "Starts with the mount, as in secret/agents/github." }
          key: { $ref: "#/definitions/text", description: A field of the secret. It may be left out if there is only one. }
      awsSecretsManager:
        description: A secret in AWS Secrets Manager.
        type: object
        additionalProperties: false
        required: [secretId]
        properties:
          secretId: { $ref: "#/definitions/text", description: The secret's name or ARN. }
          key: { $ref: "#/definitions/text", description: A field of a secret that is JSON. }
          versionStage: { $ref: "#/definitions/text", description: The label of the version to read. }
          region: { $ref: "#/definitions/word", description: "By default the ARN's, else AWS_REGION or AWS_DEFAULT_REGION." }
          roleArn: { $ref: "#/definitions/roleArn", description: A role to assume with the agent's SVID. }
          endpoint: { $ref: "#/definitions/url", description: "By default AWS_ENDPOINT_URL_SECRETS_MANAGER or AWS_ENDPOINT_URL, else AWS's own." }
      ttl: { $ref: "#/definitions/duration", description: How long a fetched value is used; by default the rule's `ttl`. }
    oneOf: [{ required: [env] }, { required: [file] }, { required: [command] }, { required: [vault] }, { required: [awsSecretsManager] }]
    allOf:
      - if: { anyOf: [{ required: [env] }, { required: [file] }] }
        then: { properties: { ttl: false } }
      - if: { not: { required: [command] } }
        then: { properties: { key: false, timeout: false, signInVariables: false } }

  localSource:
    type: object
    additionalProperties: false
    properties:
      env: { $ref: "#/definitions/variable", description: The variable that holds the secret. }
      file: { $ref: "#/definitions/text", description: The file that holds the secret. A relative path starts at this file's folder. }
    oneOf: [{ required: [env] }, { required: [file] }]

  vault:
    type: object
    additionalProperties: false
    required: [address, auth]
    properties:
      address: { $ref: "#/definitions/url", description: The server's URL. }
      namespace: { $ref: "#/definitions/filledText", description: The namespace of the secrets and the sign-in. }
      auth:
        description: One way to sign in.
        type: object
        additionalProperties: false
        properties:
          jwt:
            description: Sign in with the agent's JWT-SVID.
            type: object
            additionalProperties: false
            required: [role]
            properties:
              role: { $ref: "#/definitions/text", description: The role to sign in as. }
              mount: { $ref: "#/definitions/filledText", default: jwt, description: Where the method is mounted. }
              audience: { $ref: "#/definitions/text", description: "The SVID's audience; by default `address`, as written." }
          kubernetes:
            description: Sign in with the pod's service account token.
            type: object
            additionalProperties: false
            required: [role]
            properties:
              role: { $ref: "#/definitions/text", description: The role to sign in as. }
              mount: { $ref: "#/definitions/filledText", default: kubernetes, description: Where the method is mounted. }
              tokenFile: { $ref: "#/definitions/text", default: /var/run/secrets/kubernetes.io/serviceaccount/token, description: The file that holds the token. }
          tokenFrom: { $ref: "#/definitions/localSource", description: Use a token from a variable or a file. }
        oneOf: [{ required: [jwt] }, { required: [kubernetes] }, { required: [tokenFrom] }]

  # This and the next hold for one entry, and for a list of them.
  entriesWithoutVault:
    items: { $ref: "#/definitions/entriesWithoutVault" }
    properties:
      valueFrom: { properties: { vault: false } }
      clientSecretFrom: { properties: { vault: false } }
      privateKeyFrom: { properties: { vault: false } }

  providersWithoutX509:
    items: { $ref: "#/definitions/providersWithoutX509" }
    properties:
      clientAuth: { not: { const: spiffe_x509 } }

  # Tokens

  provider:
    type: object
    additionalProperties: false
    required: [name]
    properties:
      name: { $ref: "#/definitions/name", description: The name that rules give in `provider`. }
      issuer: { $ref: "#/definitions/url", description: "The server's issuer. Without `tokenEndpoint`, that is discovered from it." }
      tokenEndpoint: { $ref: "#/definitions/url", description: Where tokens are asked for. }
      dialect:
        description: A vendor's presets for the other keys.
        enum: [rfc8693, keycloak, entra, okta, auth0, zitadel, google_sts]
        default: rfc8693
      clientId: { $ref: "#/definitions/text", description: The client's id. It is optional with the SPIFFE methods. }
      clientAuth:
        description: How the client authenticates. The default follows from the secret, key or grant given, else it is `spiffe_jwt`.
        enum: [spiffe_jwt, spiffe_x509, private_key_jwt, client_secret_basic, client_secret_post, none]
      clientSecretFrom: { $ref: "#/definitions/source", description: Where the client's secret comes from. }
      privateKeyFrom: { $ref: "#/definitions/source", description: "Where the client's key comes from, in PKCS#8 PEM." }
      certificateFrom: { $ref: "#/definitions/localSource", description: "For `private_key_jwt`: a PEM certificate, whose thumbprint is its `x5t`." }
      keyId: { $ref: "#/definitions/text", description: "For `private_key_jwt`: its `kid`." }
      assertionAudience: { enum: [issuer, token_endpoint], description: "For `private_key_jwt`: its audience; by default the dialect's, else `issuer`." }
      svidAudience: { type: [string, number, boolean], pattern: '\S', description: "A JWT-SVID's audience; by default the dialect's, else the issuer." }
      svidAssertionType: { enum: [jwt_spiffe, jwt_bearer], description: "For `spiffe_jwt`: how the SVID is sent; by default the dialect's way, else `jwt_spiffe`." }
      grant:
        description: What the provider is sent for a token; by default the dialect's grant, else `client_credentials`.
        enum: [client_credentials, jwt_bearer, token_exchange, id_jag]
      identityProvider: { $ref: "#/definitions/name", description: "For `id_jag`: the provider that issued the user's ID token." }
      actor: { enum: [svid, access_token, none], description: "What stands for the agent in an exchange; by default the dialect's, else `svid`." }
      subjectTokenType: { $ref: "#/definitions/text", description: The type of the user's token in an exchange; by default the access token type. }
      dpop: { $ref: "#/definitions/flag", default: false, description: Bind its tokens to a key that the agent never has. }
      tokenParameters:
        description: More parameters for each token request. An empty value leaves out one of credlane's. They are not kept secret.
        type: [object, "null"]
        maxProperties: 16
        propertyNames: { pattern: "^[A-Za-z0-9_-]{1,64}$" }
        additionalProperties: { $ref: "#/definitions/text" }
    anyOf: [{ required: [issuer] }, { required: [tokenEndpoint] }]
    allOf:
      - if: { required: [grant], properties: { grant: { const: id_jag } } }
        then: { required: [issuer, identityProvider], properties: { actor: false } }
        else: { properties: { identityProvider: false } }
      - if: { required: [clientSecretFrom] }
        then:
          required: [clientId]
          properties: { clientAuth: { enum: [client_secret_basic, client_secret_post] }, privateKeyFrom: false, svidAssertionType: false }
      - if: { required: [clientAuth], properties: { clientAuth: { enum: [client_secret_basic, client_secret_post] } } }
        then: { required: [clientSecretFrom] }
      - if: { required: [privateKeyFrom] }
        then: { required: [clientId], properties: { clientAuth: { const: private_key_jwt }, svidAssertionType: false } }
        else: { properties: { clientAuth: { not: { const: private_key_jwt } }, certificateFrom: false } }
      - if: { required: [svidAssertionType] }
        then:
          properties: { clientAuth: { const: spiffe_jwt } }
          # With these grants and this dialect, `clientAuth` is `none` by default.
          anyOf:
            - required: [clientAuth]
            - properties: { grant: { enum: [client_credentials, id_jag] }, dialect: { not: { const: google_sts } } }
      - if: { required: [dialect], properties: { dialect: { const: entra } } }
        then:
          required: [clientId]
          properties: { clientAuth: { not: { const: none } }, grant: { enum: [client_credentials, id_jag] }, actor: { enum: [svid, none] } }
          if: { required: [privateKeyFrom] }
          then: { anyOf: [{ required: [certificateFrom] }, { required: [keyId] }] }
      - if: { required: [dialect], properties: { dialect: { const: google_sts } } }
        then: { properties: { grant: { const: token_exchange }, actor: { const: none } } }

  identity:
    type: [object, "null"]
    additionalProperties: false
    properties:
      workloadApi: { type: string, pattern: "^(unix:/|tcp://)", description: The SPIFFE Workload API's address; by default SPIFFE_ENDPOINT_SOCKET. }
      jwtSvidFile: { $ref: "#/definitions/text", description: "A file with a JWT-SVID, read for each token request." }
      spiffeId: { type: string, pattern: "://[^/]+/.", description: Picks one of the workload's several SVIDs. }
      userTokenFile: { $ref: "#/definitions/text", description: "A file with the user's token, for a request that brings none." }
    if: { required: [workloadApi] }
    then: { properties: { jwtSvidFile: false } }

  # Egress and limits

  egress:
    type: [object, "null"]
    additionalProperties: false
    properties:
      unmatched: { enum: [allow, deny, ask], default: allow, description: What a request that matches no rule gets. }
      allow:
        description: Destinations that pass with no credential, also under `deny` and `ask`.
        anyOf: [{ type: [array, "null"], items: { $ref: "#/definitions/destination" } }, { $ref: "#/definitions/destination" }]
      allowAddresses:
        description: Addresses and ranges that are allowed, even private or special ones.
        anyOf: [{ type: [array, "null"], items: { $ref: "#/definitions/range" } }, { $ref: "#/definitions/range" }]
      caFiles:
        description: PEM files of extra root CAs or self-signed certificates.
        anyOf: [{ type: [array, "null"], items: { $ref: "#/definitions/filledText" } }, { $ref: "#/definitions/filledText" }]
      connectTo:
        description: For each host:port, the host:port to dial in its place. TLS still verifies the name.
        type: [object, "null"]
        propertyNames: { $ref: "#/definitions/endpoint" }
        additionalProperties: { $ref: "#/definitions/endpoint" }
      proxy:
        description: A parent proxy, as http://[user:password@]host:port; or `none`, to ignore the one that `run` inherits.
        type: string
        pattern: '^(none$|\s*[Hh][Tt][Tt][Pp]:)'

  limits:
    type: [object, "null"]
    additionalProperties: false
    properties:
      connections: { $ref: "#/definitions/count", default: 4096, description: Connections from the agent. }
      requests: { $ref: "#/definitions/count", description: "Requests under way; by default 4,096, or `connections` if that is more." }
      memory:
        description: Memory for traffic, 32MiB or more; by default 128MiB, or 32 KiB for each of `connections` if that is more, and at most half of the container's limit.
        type: string
        pattern: '^\+?0*((3[2-9]|[4-9][0-9]|[1-9][0-9]{2,})\s*Mi|[1-9][0-9]*\s*Gi)B*$'
      handshakeTimeout: { $ref: "#/definitions/duration", default: 10s, description: "For each of DNS, connecting, and TLS on either side." }
      headerTimeout: { $ref: "#/definitions/duration", default: 30s, description: For a request's head. }
      idleTimeout: { $ref: "#/definitions/duration", default: 10m, description: For a connection with no request on it. }
      replyTimeout: { $ref: "#/definitions/duration", description: Until the upstream's reply begins; by default none. }
      approvalWait:
        description: How long a request is held for an approval; 0 for not at all.
        anyOf: [{ $ref: "#/definitions/duration" }, { enum: [0, "0", 0s] }]
        default: 45s

  # Values. The reader takes a number or a flag as its text, and trims some values.

  text: { type: [string, number, boolean] }
  filledText: { type: [string, number, boolean], minLength: 1 }
  word: { type: [string, number, boolean], pattern: "^[!-~]+$" }
  words:
    anyOf: [{ type: array, minItems: 1, maxItems: 500, items: { $ref: "#/definitions/word" } }, { $ref: "#/definitions/word" }]
  name: { type: [string, number, boolean], minimum: 0, pattern: '^\s*[A-Za-z0-9][A-Za-z0-9._-]{0,62}\s*$' }
  variable: { type: [string, integer, boolean], minimum: 0, pattern: "^[A-Za-z0-9_]+$" }
  token: { type: [string, number, boolean], pattern: "^[A-Za-z0-9!#$%&'*+.^_`|~-]+$" }
  method: { type: [string, boolean], pattern: "^[A-Za-z-]+$", examples: [GET, HEAD, POST, PUT, PATCH, DELETE] }
  count: { type: [integer, string], minimum: 1, pattern: '^\+?0*[1-9][0-9]*$' }
  flag:
    type: [boolean, string]
    pattern: "^([Tt][Rr][Uu][Ee]|[Yy][Ee][Ss]|[Oo][Nn]|[Ff][Aa][Ll][Ss][Ee]|[Nn][Oo]|[Oo][Ff][Ff])$"
  duration:
    type: [integer, string]
    minimum: 1
    maximum: 31536000
    pattern: '^(\+?[0-9]+|\s*([0-9][0-9.\s]*(nanos|millis|[num]sec|[nuµm]s|(second|sec|minute|min|hour|hr|day|week|wk|month|year|yr)s?|[smhdwMy])\s*)+)$'
    not: { type: string, pattern: "^[^1-9]*$|M$" }
    examples: [30s, 15m, 1h30m]
  destination: { type: [string, boolean], pattern: '^\s*([Hh][Tt][Tt][Pp][Ss]?://)?(\*\.)?[^\s/?#*]+/?\s*$' }
  endpoint: { type: string, pattern: '.:\+?[0-9]+\s*$' }
  range: { type: string, pattern: "^[0-9A-Fa-f]*[.:][0-9A-Fa-f.:]+(/[0-9]+)?$" }
  url: { type: string, pattern: '^\s*[Hh][Tt][Tt][Pp][Ss]?:' }
  pathGlob: { type: string, pattern: '^\s*/[^?]*$' }
  pointer: { type: string, pattern: "^/([^~]|~[01])*$" }
  roleArn: { type: string, pattern: "^[!-~]+/[!-~]*$", examples: ["arn:aws:iam::123456789012:role/agents"] }
