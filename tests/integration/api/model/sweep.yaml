# What the sweep sends to each route but a GET. `<name>` stands for the id of a record in that collection.
#
#   changes       The collection whose record the caller must be allowed to change, or `root`. Every other caller gets
#                 the request as it is written, and must be refused. A caller who may gets one that changes nothing:
#                 a DELETE names no record, and a body has `harmless` laid over it.
#   only_refused  There is no such request, so only the steps try this with a caller who may.
routes:
  POST /v1/orgs:
    - { changes: root, body: { id: new }, harmless: { id: '' } }
  POST /v1/workspaces:
    - { changes: orgs, body: { id: new, org_id: <orgs> }, harmless: { org_id: absent } }
  POST /v1/agents:
    - { changes: workspaces, body: { id: new, workspace_id: <workspaces> }, harmless: { workspace_id: absent } }
  PATCH /v1/agents/{id}:
    - { changes: orgs, body: { spiffe_id: 'spiffe://example.com/other' }, harmless: { spiffe_id: no-id } }
  DELETE /v1/orgs/{id}: [{ changes: root }]
  DELETE /v1/workspaces/{id}: [{ changes: orgs }]
  DELETE /v1/agents/{id}: [{ changes: workspaces }]

  PUT /v1/orgs/{id}/routing:
    - { changes: orgs, body: { egress: { unmatched: deny } }, harmless: { misspelt: true } }
  PUT /v1/workspaces/{id}/routing:
    - { changes: workspaces, body: { egress: { unmatched: deny } }, harmless: { misspelt: true } }

  POST /v1/scoped-credentials:
    - changes: workspaces
      body: { scope: workspace, scope_id: <workspaces>, name: new, service: s0, sharing_mode: inherit, value: new, destinations: [example.com] }
      harmless: { destinations: [] }
  PATCH /v1/scoped-credentials/{id}:
    # To move a credential without its value would be a way to read it.
    - { changes: scoped-credentials, body: { destinations: [example.com] } }
    - { changes: scoped-credentials, body: { sharing_mode: isolated }, harmless: { sharing_mode: <sharing> } }
  DELETE /v1/scoped-credentials/{id}: [{ changes: scoped-credentials }]
  POST /v1/connections:
    - changes: workspaces
      body: { scope: workspace, scope_id: <workspaces>, url: 'https://api.example.com/new', api_key: new, try_key: false }
      harmless: { api_key: '' }

  POST /v1/catalog:
    - changes: orgs
      body: { org_id: <orgs>, id: new, name: New, service: new, url: 'https://api.example.com/new' }
      harmless: { id: github }
  DELETE /v1/catalog/{id}: [{ changes: orgs }]
  POST /v1/scoped-tools:
    - { changes: orgs, body: { scope: org, scope_id: <orgs>, tool: github, enforcement: blocked }, harmless: { tool: absent } }
  DELETE /v1/scoped-tools/{id}: [{ changes: scoped-tools }]
  POST /v1/agents/{id}/tools:
    - { changes: agents, body: { tool: absent } }
  DELETE /v1/agents/{id}/tools/{tool}: [{ changes: agents }]

  POST /v1/approvals/{id}:
    - { changes: approvals, body: { decision: approve }, harmless: { decision: neither } }
  POST /v1/webhooks:
    - { changes: orgs, body: { scope: org, scope_id: <orgs>, url: 'https://api.example.com/chat/new' }, harmless: { url: no-url } }
  DELETE /v1/webhooks/{id}: [{ changes: webhooks }]

  POST /v1/tokens:
    - { changes: root, body: { name: new, role: root }, harmless: { expires_in: 0 } }
  POST /v1/agents/{id}/tokens:
    - { changes: orgs, body: { name: new }, harmless: { expires_in: 0 } }
  DELETE /v1/tokens/{id}: [{ changes: tokens }]
  POST /v1/sign-in-links: [{ body: {} }]
  PUT /v1/sso:
    - { changes: root, body: { issuer: <issuer>, client_id: new, mappings: [{ value: all, role: root }] }, harmless: { mappings: [] } }
  DELETE /v1/sso: [{ changes: root, only_refused: true }]
  POST /v1/signing-keys/rotate:
    - { changes: root, body: { revoke: true }, harmless: { revoke: neither } }

  POST /v1/agents/{id}/delegations:
    - { changes: orgs, body: { issuer: <issuer>, subject: user-1, service: api.example.com }, harmless: { subject: '' } }
  DELETE /v1/agents/{id}/delegations/pending: [{ changes: agents }]
  DELETE /v1/agents/{id}/delegations/{grant_id}: [{ changes: agents }]
  POST /v1/trusted-issuers:
    - { changes: orgs, body: { org_id: <orgs>, issuer: <issuer>/new, audiences: [agents] }, harmless: { org_id: absent } }
  DELETE /v1/trusted-issuers/{id}: [{ changes: trusted-issuers }]
  POST /v1/third-parties:
    - changes: orgs
      body: { org_id: <orgs>, name: new, destinations: [example.com], authorization_endpoint: <issuer>/authorize, token_endpoint: <issuer>/token, client_id: new }
      harmless: { org_id: absent }
  DELETE /v1/third-parties/{id}: [{ changes: third-parties }]
  POST /v1/token-exchange:
    - form:
        grant_type: client_credentials
        client_assertion_type: urn:ietf:params:oauth:client-assertion-type:jwt-spiffe
        client_assertion: <svid>
        audience: https://api.example.com

  POST /v1/sidecar/feed:
    - body: { feed_version: 2, references: [{ service: s0 }, { service: key }], destinations: ['*.example.com'] }
    - body: { references: [{ service: s0 }, { service: key }] }
  POST /v1/sidecar/issue:
    - body: { refresh: { credential: <scoped-credentials>, version: 1, rejected: true } }
    - body: { mint: { credential: <scoped-credentials> } }
    - body: { svid: { audience: other } }
    - body: { token: { destination: 'https://api.example.com', scopes: [], rejected: false } }
    - body: { token: { destination: 'https://api.example.com', scopes: [], rejected: false, user_token: <user-token> } }
  POST /v1/sidecar/shortfall:
    - body: { credential: <scoped-credentials>, scopes: [] }
  POST /v1/sidecar/activity:
    - body: { counts: [{ host: api.example.com, decision: injected, count: 1 }] }
  POST /v1/sidecar/approvals:
    - body:
        digest: ffffffffffffffffffffffffffffffffffffffffffffffff
        subject: { kind: host, destination: 'example.com:443', asked_by: the file }
        details: {}

# What a session reads. `<place>` is the path of an org, a workspace or an agent.
pages:
  - <place>
  - <place>/members
  - <place>/credentials/<scoped-credentials>
  - <place>/calls/wiki
  - <place>/calls/s0
  - <place>/routing
  - <place>/activity
  - <place>/approvals
  - <place>/approvals/<approvals>
  - <place>/delegations
  - <place>/access
  - <place>/changes
