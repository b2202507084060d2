#!/usr/bin/env bash
# Puts what the tests of deploy/ run into .cache/deploy-tools, on Debian. Nothing is installed, so no service starts.
set -euo pipefail
cd "$(dirname "$0")/../.."

tools=$PWD/.cache/deploy-tools
mkdir -p "$tools"

helm=$(test/support/conda-forge.sh kubernetes-helm 4.1.3)
ln -sfT "$helm/bin/helm" "$tools/helm"

# conda-forge may lack the base image's release of Node, so only the major version is matched.
major=$(sed -nE 's/^FROM node:([0-9]+).*/\1/p' deploy/Dockerfile)
node=$(test/support/conda-forge.sh nodejs "$major")
ln -sfT "$node" "$tools/node-$major"

if [[ ! -x $tools/promtool ]]; then
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  cd "$work"
  apt-get download -qq prometheus
  # From Debian 13 on, promtool is a package of its own.
  dpkg -c prometheus_*.deb | grep bin/promtool > /dev/null || apt-get download -qq promtool
  for package in *.deb; do dpkg -x "$package" .; done
  mv usr/bin/prometheus usr/bin/promtool "$tools"
fi
