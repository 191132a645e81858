# Each entry lists only where it differs from the standards. dialect.rs describes the keys.

- name: rfc8693

- name: keycloak # from 26.8, its delegation preview takes `actor: access_token`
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
  svid_assertion_type: jwt_bearer
  svid_audience: api://AzureADTokenExchange
  needs: [client_id, client_auth, thumbprint, scopes]
  refused_grants: [jwt_bearer, token_exchange]
  refused_actors: [access_token]

- name: okta
  actor: none
  unsupported: [resource]
  assertion_audience: token_endpoint

- name: auth0
  actor: none
  extra: { requested_token_type: "urn:ietf:params:oauth:token-type:access_token" }
  unsupported: [resource]

- name: zitadel # one client cannot both get an actor token and exchange it
  actor: none
  unsupported: [resource]

- name: google_sts
  grant: token_exchange
  subject_token_type: urn:ietf:params:oauth:token-type:jwt
  actor: none
  extra: { requested_token_type: "urn:ietf:params:oauth:token-type:access_token" }
  unsupported: [resource]
  client_auth: none
  svid_is_for_rules_audience: true
  needs: [audience, scopes]
  refused_grants: [client_credentials, jwt_bearer, id_jag]
  refused_actors: [svid, access_token]
