#!/usr/bin/env bash
# Runs the tests that lean on the addon, with one built under AddressSanitizer and UBSan. Run it as `npm run sanitize`;
# arguments choose other tests.
set -euo pipefail
cd "$(dirname "$0")/.."
export EFFECT_IPC_SANITIZE=1
node native/build.js

# Reports go to files, so that one from a child process fails the run even where a test expects that child to die.
reports=$(mktemp -d)
chmod 1777 "$reports"
trap 'rm -rf "$reports"' EXIT
# Node leaves memory to the system when it exits. The addon handles SIGBUS itself.
export ASAN_OPTIONS="log_path=$reports/asan:detect_leaks=0:allow_user_segv_handler=0:handle_sigbus=0:malloc_context_size=2"
export UBSAN_OPTIONS="log_path=$reports/ubsan:print_stacktrace=1"
# Node is not built with the sanitizer, whose runtime has to come first. It in turn needs to find the C++ library.
preload="$(${CXX:-c++} -print-file-name=libasan.so) $(${CXX:-c++} -print-file-name=libstdc++.so)"

# The cases that are left out start many processes, or loop in JavaScript, which is slow here.
[ $# -gt 0 ] || set -- packages/core/test/process packages/shm/test/{classic,lending,poolCounter}.test \
  packages/transport/test/{bipcSegment,messageQueue,socketWire} test/faults/{fuzz,life} \
  --testNamePattern '^(?!a process |.*(processes are killed|64 MiB /dev/shm|whichever write))'
status=0
LD_PRELOAD=$preload vitest run --testTimeout 180000 "$@" || status=$?
if compgen -G "$reports/*" >/dev/null; then
  cat "$reports"/*
  status=1
fi
exit $status
