#!/usr/bin/env bash
# The long mode of every seeded test: more rounds, and a new seed. Run it as `npm run fuzz`.
set -euo pipefail
cd "$(dirname "$0")/.."
export EFFECT_IPC_FUZZ_SCALE=${EFFECT_IPC_FUZZ_SCALE:-30}
export EFFECT_IPC_FUZZ_SEED=${EFFECT_IPC_FUZZ_SEED:-$((RANDOM * 32768 + RANDOM))}
echo "To repeat: EFFECT_IPC_FUZZ_SCALE=$EFFECT_IPC_FUZZ_SCALE EFFECT_IPC_FUZZ_SEED=$EFFECT_IPC_FUZZ_SEED npm run fuzz"
mapfile -t files < <(grep -rlE --include='*.test.ts' 'fuzzRounds|fuzzScale|EFFECT_IPC_FUZZ_SCALE' packages/*/test test)
exec vitest run --testTimeout 3600000 "${files[@]}" "$@"
