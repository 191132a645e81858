#!/bin/sh
# Clones $1, prints its README, pushes one commit to the branch $2 and prints that commit's id.
set -eu
export GIT_CONFIG_NOSYSTEM=1 GIT_AUTHOR_DATE='2025-01-01T00:00:00Z' GIT_COMMITTER_DATE='2025-01-01T00:00:00Z'
git config --global user.name Agent
git config --global user.email agent@example.test
git config --global credential.helper "!printf 'username=x-access-token\npassword=$GH_TOKEN\n' #"
# Over HTTP/2, git with libcurl 7.88 sometimes hangs at the end of a large push, with no proxy too.
git config --global http.version HTTP/1.1

git clone --quiet "$1" clone
cd clone
cat README
# The pack outgrows http.postBuffer, so git sends it with no length.
seq 1000000 >numbers
git add numbers
git commit --quiet --message 'Count to a million'
git push --quiet origin "HEAD:refs/heads/$2"
git rev-parse HEAD
