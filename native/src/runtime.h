// Which program has loaded the addon.
#pragma once

#include <dlfcn.h>

namespace ipc {

// Bun and Deno claim to be Node through Node-API. But they export only parts of libuv and V8, some as stubs that abort.
inline bool RunsInNode() {
  static const bool has_node_start = dlsym(RTLD_DEFAULT, "_ZN4node5StartEiPPc") != nullptr;
  return has_node_start;
}

}  // namespace ipc
