# One API, one key, and nothing else reachable.
#   EXAMPLE_KEY=... credlane run -c config/api-key.yaml -- curl https://api.example.com/v1/me

environment:
  credentialRouting:
    - destination: api.example.com
      credentialRef: example-key
      methods: [GET, POST]
      paths: ["/v1/**"]
      inject: { header: x-api-key }

credentials:
  - name: example-key
    valueFrom: { env: EXAMPLE_KEY }

egress:
  unmatched: deny
