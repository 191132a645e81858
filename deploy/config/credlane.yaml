# The rules of the Compose file's sidecar. An edit applies at once.
environment:
  credentialRouting:
    - destination: api.github.com
      credentialRef: github
