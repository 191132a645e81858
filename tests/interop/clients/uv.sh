#!/bin/sh
# Installs a package from the index on the host $1, and imports it.
set -eu
uv pip install --quiet --no-config --no-cache --python python --target site \
  --index-url "https://__token__:$API_KEY@$1/pypi/simple" greeter
PYTHONPATH=site python -m greeter
