# Steps of run.sh: the release's addons for another processor and another C library.

needs() {
  [[ -e $1 ]] && return
  echo "Skipping what needs Debian's $2" >&2
  [[ -z ${CI:-} ]] || exit 1
  return 1
}

# A session each way with this machine's Node, then a pool and a topic, in the runtime of that name.
on_platform() {
  local -n runtime=$1
  local node=(node)
  talk node "$1"
  talk "$1" node
  expect 0 "all arrived" timeout 120 "${runtime[@]}" patterns.js "$app"
}

# The prebuilt addons may ask for no more than glibc 2.28 has, and for no C++ library.
check_symbols() {
  local addon
  for addon in node_modules/effect-ipc/native/build/prebuilt/*-glibc.node; do
    readelf --version-info --dynamic "$addon" >symbols.txt
    expect 0 "" grep -q GLIBC_2 symbols.txt
    expect 1 "" grep -E 'GLIBC_2\.(29|[3-9][0-9])|GLIBCXX|libstdc|libgcc' symbols.txt
  done
}

on_arm64() {
  check_symbols
  needs /usr/bin/qemu-aarch64-static qemu-user-static || return 0
  needs /usr/aarch64-linux-gnu/lib/libstdc++.so.6 libstdc++6-arm64-cross || return 0
  # The kernel may not know how to start an arm64 program, so a pool's workers start through this script too.
  cat >arm64-node <<END
#!/bin/sh
exec qemu-aarch64-static -L /usr/aarch64-linux-gnu "$tools/arm64-node/bin/node" \
  --import 'data:text/javascript,process.execPath="$PWD/arm64-node"' "\$@"
END
  chmod +x arm64-node
  local arm64=(./arm64-node)
  on_platform arm64
  passed "arm64 with glibc, under qemu"
}

# Bun asks for a libstdc++, and Debian has none for musl. The few parts that it uses are linked from the static one.
# The arguments are Bun, the folder to make, and the prefix of the compiler's name.
link_libstdcxx() {
  local wanted
  mapfile -t wanted < <("$3nm" --dynamic --undefined-only --format=just-symbols --without-symbol-versions "$1" |
    grep -E '^(_Z|__cxa_(demangle|guard|pure|thread_atexit$)|__once_proxy)')
  mkdir "$2"
  echo "{ global: ${wanted[*]/%/;} local: *; };" >"$2/exports"
  expect 0 "" "$3g++" -shared -fPIC -nodefaultlibs "$root/test/install/glibcOnly.cc" "${wanted[@]/#/-Wl,-u,}" \
    "-Wl,--gc-sections,--version-script=$2/exports,-Bstatic" -lstdc++ -lgcc_eh -lgcc -o "$2/libstdc++.so.6"
}

on_musl() {
  needs /lib/ld-musl-x86_64.so.1 musl || return 0
  local bun=$tools/bun-x64-musl/bin/bun
  link_libstdcxx "$bun" musl ""
  local musl=(env LD_LIBRARY_PATH="$PWD/musl" "$bun")
  on_platform musl
  passed "x64 with musl, in Bun"
}

on_arm64_musl() {
  needs /usr/bin/qemu-aarch64-static qemu-user-static || return 0
  needs /usr/bin/aarch64-linux-gnu-g++ g++-aarch64-linux-gnu || return 0
  needs /lib/ld-musl-aarch64.so.1 musl:arm64 || return 0
  local bun=$tools/bun-arm64-musl/bin/bun
  link_libstdcxx "$bun" arm64-musl aarch64-linux-gnu-
  # As in on_arm64. The loader tells the C library by the dynamic linker that this file names.
  echo "process.execPath = '$PWD/arm64-bun'" >arm64-musl/preload.js
  cat >arm64-bun <<END
#!/bin/sh
exec qemu-aarch64-static /lib/ld-musl-aarch64.so.1 --library-path "$PWD/arm64-musl" "$bun" \
  --preload "$PWD/arm64-musl/preload.js" "\$@"
END
  chmod +x arm64-bun
  local armMusl=(./arm64-bun)
  on_platform armMusl
  passed "arm64 with musl, in Bun under qemu"
}
