# Each entry lists only where it differs from RFC 8693.

- name: rfc8693

- name: keycloak # with its delegation preview, set `actor: access_token`
  actor: none
  unsupported: [resource]

- name: entra # on-behalf-of is a JWT bearer grant
  grant_type: urn:ietf:params:oauth:grant-type:jwt-bearer
  subject_parameter: assertion
  subject_token_type: null
  actor: none
  extra: { requested_token_use: on_behalf_of }
  unsupported: [resource, audience]
  assertion_audience: token_endpoint

- name: okta
  actor: none
  unsupported: [resource]
  assertion_audience: token_endpoint

- name: auth0
  actor: none
  extra: { requested_token_type: "urn:ietf:params:oauth:token-type:access_token" }
  unsupported: [resource]

- name: zitadel # refuses a foreign JWT as the actor
  actor: access_token
  unsupported: [resource]

- name: google_sts
  subject_token_type: urn:ietf:params:oauth:token-type:jwt
  actor: none
  extra: { requested_token_type: "urn:ietf:params:oauth:token-type:access_token" }
  unsupported: [resource]
  client_auth: none
