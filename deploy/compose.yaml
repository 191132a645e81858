# One agent beside one sidecar, which holds its own control plane. See docs/deploy.md.
name: credlane

services:
  # Holds the loopback that the other two share, as a pod's pause container does. If the sidecar held
  # it, each restart would leave the agent in a dead network namespace.
  network:
    image: busybox:stable
    command: [sleep, infinity]
    init: true
    restart: unless-stopped
    read_only: true
    user: "65534:65534"
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:8422:8422"]

  credlane:
    build: ..
    network_mode: service:network
    mem_limit: 256m
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than the drain, which may take 25 s.
    stop_grace_period: 30s
    environment:
      CREDLANE_CONFIG: /etc/credlane/credlane.yaml
      # A published port does not reach the container's loopback.
      CREDLANE_CONTROL_LISTEN: 0.0.0.0:8422
      CREDLANE_ALLOW_PLAIN_HTTP: "true"
      CREDLANE_PUBLIC_URL: http://127.0.0.1:8422
    volumes:
      - ./config:/etc/credlane:ro
      - state:/var/lib/credlane
      - trust:/run/credlane
    healthcheck:
      # Succeeds once the proxy listens and the trust folder is written.
      test: [CMD, credlane, env]
      interval: 5s

  agent:
    image: ${AGENT_IMAGE:-python:3-slim}
    command: [sleep, infinity]
    init: true
    user: "1000:1000"
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    network_mode: service:network
    env_file: agent.env
    environment:
      GH_TOKEN: credlane-placeholder
    volumes:
      - trust:/run/credlane:ro
    depends_on:
      credlane: { condition: service_healthy }

volumes:
  state:
  trust:
