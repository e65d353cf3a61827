#!/usr/bin/env bash
# v8.sh NODE_FOLDER... One addon serves every Node, though it is compiled against the headers of one. That is sound
# only if all give the same machine code, and each Node exports what that code calls.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

for node; do
  ${CXX:-c++} -std=c++20 -O2 -fPIC -fno-exceptions -Wall -Wextra -Werror -DNAPI_VERSION=8 -DNAPI_DISABLE_CPP_EXCEPTIONS \
    -isystem "$node/include/node" -isystem "$root/node_modules/node-addon-api" \
    -c "$root/native/src/uncounted.cc" -o "$work/object"
  objdump --disassemble --reloc "$work/object" >"$work/code"
  [[ -e $work/first ]] || cp "$work/code" "$work/first"
  diff "$work/first" "$work/code" || { echo "The headers of $node give other code than those of $1" && exit 1; }

  nm --dynamic --defined-only --format=just-symbols "$node/bin/node" >"$work/exported"
  nm --undefined-only "$work/object" | grep _ZN2v8 >"$work/used"
  while read -r kind symbol; do
    [[ $kind == w ]] || { echo "$symbol is missing from V8_SYMBOLS" && exit 1; }
    grep -qxF "$symbol" "$work/exported" || { echo "$node does not export $symbol" && exit 1; }
  done <"$work/used"
done
