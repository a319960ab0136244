#!/bin/sh
# The installed command: runs launch.ts with the Bun that was installed beside it, else the one on PATH.
root=$(dirname "$(dirname "$(readlink -f "$0")")")
export PLANCKCLAW_BIN="$0"
for modules in "$root/node_modules" "${root%/*}" "${root%%/node_modules/*}/node_modules"; do
  for bun in "$modules"/@oven/bun-linux-x64*/bin/bun "$modules/bun/bin/bun.exe"; do
    # Where install scripts are off, bun.exe is only a small stub.
    [ -x "$bun" ] && [ "$(wc -c <"$bun")" -gt 1000000 ] && exec "$bun" --no-env-file "$root/launch.ts" "$@"
  done
done
command -v bun >/dev/null && exec bun --no-env-file "$root/launch.ts" "$@"
echo "planckclaw: Bun is missing. Install it with: npm install -g bun" >&2
exit 1
