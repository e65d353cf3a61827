#include "descriptor.h"

#include <fcntl.h>
#include <unistd.h>

#include <unordered_set>

namespace ipc {
namespace {

// One thread runs one Node environment.
thread_local std::unordered_set<int> owned;
thread_local int loads = 0;

Value Duplicate(Info info) { return Result(info, Own(fcntl(Int(info, 0), F_DUPFD_CLOEXEC, 3))); }

Value Close(Info info) {
  owned.erase(Int(info, 0));
  return Result(info, close(Int(info, 0)));
}

Value Disown(Info info) { return Number(info, owned.erase(Int(info, 0))); }

void CloseOwned() {
  if (--loads > 0) return;
  for (const int fd : owned) close(fd);
  owned.clear();
}

Value DuplicateOnto(Info info) { return Result(info, dup3(Int(info, 0), Int(info, 1), O_CLOEXEC)); }

Value AccessMode(Info info) {
  const int flags = fcntl(Int(info, 0), F_GETFL);
  return Result(info, flags < 0 ? flags : flags & O_ACCMODE);
}

Module module([](Napi::Env env, Napi::Object exports) {
  // Hooks run last to first, so this one follows those of the watchers.
  ++loads;
  env.AddCleanupHook(CloseOwned);
  Export<Duplicate>(exports, "duplicate");
  Export<DuplicateOnto>(exports, "duplicateOnto");
  Export<AccessMode>(exports, "accessMode");
  Export<Close>(exports, "close");
  Export<Disown>(exports, "disown");
});

}  // namespace

int Own(int fd) {
  if (fd >= 0) owned.insert(fd);
  return fd;
}

}  // namespace ipc
