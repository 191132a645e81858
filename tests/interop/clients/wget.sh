#!/bin/sh
exec wget --no-verbose --tries=1 --compression=gzip --output-document=- \
  --header="Authorization: Bearer $API_KEY" --post-data=ping "$1"
