#!/bin/sh
# Installs a package from the index on the host $1, and imports it.
set -eu
export PIP_CONFIG_FILE=/dev/null
pip install --quiet --no-input --disable-pip-version-check --retries 0 --target site \
  --index-url "https://__token__:$API_KEY@$1/pypi/simple" greeter
PYTHONPATH=site python -m greeter
