#!/usr/bin/env bash
# Prints made-up clicks for the example job, up to 200 a second, for ever.
paths=(/ /pricing /docs /blog /sign-up)
while :; do
  for _ in {1..20}; do
    printf '{"user":"user-%d","path":"%s"}\n' $((RANDOM % 5000)) "${paths[RANDOM % ${#paths[@]}]}" || exit
  done
  sleep 0.1
done
