#!/usr/bin/env bash
# `conda-forge.sh PACKAGE VERSION` prints the folder that holds conda-forge's build of a program, and fetches it first
# if need be.
set -euo pipefail
cd "$(dirname "$0")/../.."

folder=$PWD/.cache/conda-forge/$1-$2
# Such a folder cannot be moved, so a mark tells a whole one from one that was interrupted.
if [[ ! -e $folder/.whole ]]; then
  if ! command -v micromamba > /dev/null; then
    echo "This test fetches $1 $2 with micromamba, which is not on the PATH. Install it and try again." >&2
    exit 1
  fi
  rm -rf "$folder"
  micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge "$1=$2" >&2
  touch "$folder/.whole"
fi
echo "$folder"
