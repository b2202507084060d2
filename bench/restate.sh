#!/usr/bin/env bash
# The row `calls` with Restate, where only loopback can be reached: Restate asks GitHub for its newest release at each
# start, and has no setting against that. It needs Linux, with util-linux and iproute2.
set -euo pipefail
cd "$(dirname "$0")/.."

node scripts/prepare.js
node --import tsx --eval "import('./bench/peers/restate.ts').then(({ install }) => install())"
exec unshare --net --map-root-user bash -c \
  'ip link set lo up && exec node --import tsx bench/main.ts calls --only keyloom,restate "$@"' - "$@"
