agent: scout

identity:
  spiffeId: spiffe://example.org/ns/agents/sa/scout

providers:
  - name: keycloak
    issuer: &issuer https://127.0.0.1:8443/realms/agents
    dialect: keycloak
  - name: keycloak-dpop
    issuer: *issuer
    dialect: keycloak
    dpop: true
  - name: keycloak-mtls
    issuer: *issuer
    dialect: keycloak
    clientAuth: spiffe_x509
    clientId: scout-mtls

environment:
  credentialRouting:
    # The agent's own token, by its JWT-SVID. Keycloak's user info stands in for an API.
    - destination: 127.0.0.1:8443
      paths: [/realms/agents/protocol/openid-connect/userinfo]
      injectionMethod: client_credentials
      provider: keycloak-dpop
      scopes: [openid]

    # The agent's own token, by its X.509-SVID.
    - destination: reports.example.com
      injectionMethod: client_credentials
      provider: keycloak-mtls

    # A token for the user, from Keycloak.
    - destination: mail.example.com
      injectionMethod: token_exchange
      provider: keycloak
      audience: https://mail.example.com

    # A token for the user, from credlane, once they have approved.
    - destination: calendar.example.com
      injectionMethod: token_exchange

egress:
  unmatched: deny
  caFiles: [ca.pem]
