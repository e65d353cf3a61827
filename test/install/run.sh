#!/usr/bin/env bash
# Installs effect-ipc as users do, each way in an empty folder: from a tarball of this tree, and from the git URL of
# its last commit.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d -t effect-ipc-install.XXXXXX)
trap 'wait; rm -rf "$work"' EXIT

nodes=(20.19.0 22.24.0 24.21.0)
linters=(publint@0.3.25 @arethetypeswrong/cli@0.18.5)

# `npm run` puts this clone's tools on the PATH, and a user has none of them.
PATH=$(tr : '\n' <<<"$PATH" | grep -v /node_modules/ | paste -sd:)
unset npm_config_local_prefix
export npm_config_audit=false npm_config_fund=false npm_config_prefer_offline=true npm_config_loglevel=error

# Runs a command, and requires that it ends with this status and prints this text.
expect() {
  local status=$1 text=$2 output actual=0
  shift 2
  output=$("$@" 2>&1) || actual=$?
  [[ $actual == "$status" && $output == *"$text"* ]] && return
  printf '%s\nFAILED in %s: %s\nExpected status %s and "%s"; the status was %s.\n' \
    "$output" "$PWD" "$*" "$status" "$text" "$actual" >&2
  return 1
}

passed() { echo "ok  $1 (${SECONDS} s)"; }

install_in() {
  mkdir "$work/$1" && cd "$work/$1"
  echo '{ "private": true, "type": "module" }' >package.json
  expect 0 "" npm install "${@:2}"
}

hash=$(sha256sum <"$root/LICENSE" | cut -c1-64)
demo() { expect 0 "$hash" "$@" demo "$root/LICENSE"; }
version_of() { node -p "require(process.argv[1]).devDependencies['$1']" "$root/package.json"; }

(cd "$root" && expect 0 "" npm pack --pack-destination "$work")
tarball=$(echo "$work"/*.tgz)

from_git() {
  install_in git "git+file://$root#$(git -C "$root" rev-parse HEAD)"
  demo npx --no effect-ipc
  passed "a git URL"
}

from_source() {
  rm -r node_modules/effect-ipc/native/build
  expect 1 'Build it with: node "' npx --no effect-ipc demo
  expect 0 "" npm run --prefix node_modules/effect-ipc install
  demo npx --no effect-ipc
  passed "building the addon where the prebuilt one does not fit"
}

from_tarball() {
  local arch version
  arch=$(node -p process.arch)
  install_in tools --ignore-scripts --no-bin-links "${linters[@]}" "typescript@$(version_of typescript)" \
    $(for version in "${nodes[@]}"; do echo "node-$version@npm:node-linux-$arch@$version"; done)
  local tools=$work/tools/node_modules

  CXX=/no/compiler install_in tarball --ignore-scripts "$tarball"
  demo npx --no effect-ipc
  CXX=/no/compiler expect 0 "" npm run --prefix node_modules/effect-ipc install
  passed "a tarball, with no compiler and with install scripts off or on"

  expect 0 "" node "$tools/publint/src/cli.js" --strict "$tarball"
  # The package is ESM with an exports map. attw's own profile for that still fails on node10's inner imports.
  node "$tools/@arethetypeswrong/cli/dist/index.js" --format json "$tarball" >attw.json || true
  expect 0 "problems: []" node -p '"problems: " + JSON.stringify(require("./attw.json").analysis.problems.filter(
    (problem) => !["node10", "node16-cjs"].includes(problem.resolutionKind ?? problem.resolutionOption)))'
  passed "publint and attw"

  local darwin='data:text/javascript,Object.defineProperty(process,"platform",{value:"darwin"})'
  local sentence="effect-ipc runs on Linux only, and this is darwin."
  expect 1 "$sentence" node --import "$darwin" --input-type=module -e 'import "effect-ipc"'
  expect 1 "effect-ipc: $sentence" node --import "$darwin" node_modules/.bin/effect-ipc demo
  expect 1 ERR_PACKAGE_PATH_NOT_EXPORTED node --input-type=module -e 'import "effect-ipc/core/internal/text"'
  passed "another operating system, and internal modules"

  expect 0 "" npm install --ignore-scripts "@types/node@$(version_of @types/node)"
  cp "$root/test/install/program.ts" .
  local tsc=(node "$tools/typescript/bin/tsc" program.ts --strict --declaration --target es2023 --types node)
  expect 0 "" "${tsc[@]}" --module nodenext --lib es2023,esnext.disposable,dom
  expect 0 "" "${tsc[@]}" --module preserve --skipLibCheck --noEmit
  passed "a user's program type-checks, and so do the package's declarations"

  for version in "${nodes[@]}"; do
    demo "$tools/node-$version/bin/node" node_modules/.bin/effect-ipc
    # The library itself needs none of the command's dependencies.
    mv node_modules/@effect hidden
    expect 0 "sum 700000" "$tools/node-$version/bin/node" program.js
    expect 0 function "$tools/node-$version/bin/node" --input-type=commonjs -p 'typeof require("effect-ipc").Session.connect'
    mv hidden node_modules/@effect
    passed "Node $version"
  done
  from_source
}

from_git &
git=$!
from_tarball
wait "$git"
