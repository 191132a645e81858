# The control plane calls Keycloak and SPIRE's bundle endpoint.
egress:
  caFiles: [ca.pem]
