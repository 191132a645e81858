#!/bin/sh
# Runs the next node on PATH, with credlane's CA.
export NODE_EXTRA_CA_CERTS="${NODE_EXTRA_CA_CERTS:-/run/credlane/bundle.pem}"
node=$(PATH=${PATH##*/run/credlane/bin} && PATH=${PATH#:} && command -v node) || {
  echo "node: not found" >&2
  exit 127
}
exec "$node" "$@"
