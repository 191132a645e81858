#!/bin/sh
exec curl --silent --show-error --fail --compressed --header "Authorization: Bearer $API_KEY" --data ping "$@"
