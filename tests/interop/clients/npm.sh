#!/bin/sh
# Installs a scoped package from the registry on the host $1, and runs it.
set -eu
export NPM_CONFIG_GLOBALCONFIG=/dev/null
printf '%s\n' "registry=https://$1/npm/" "//$1/npm/:_authToken=$API_KEY" >.npmrc
npm install --prefix . --no-audit --no-fund --no-update-notifier --fetch-retries 0 @acme/greeter >&2
node node_modules/@acme/greeter
