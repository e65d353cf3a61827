// Survives the truncation of a named pool or queue. A touch past the new end raises SIGBUS; the handler puts zeroed
// private memory over the rest of that mapping and marks it. Any other SIGBUS goes to whoever handled it before.
#include <signal.h>
#include <unistd.h>

#include <mutex>

#include "mapping.h"

namespace ipc {
namespace {

const uintptr_t kPage = sysconf(_SC_PAGESIZE);
// Never freed, so that the handler can walk it without a lock.
std::atomic<Guard*> guards;
struct sigaction previous;

bool Patch(uintptr_t address) {
  for (Guard* guard = guards; guard != nullptr; guard = guard->next) {
    const uintptr_t start = guard->start, end = guard->end, page = address & ~(kPage - 1);
    if (start == 0 || address < start || address >= end || guard->start != start) continue;
    guard->truncated = true;
    const int flags = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    return mmap(reinterpret_cast<void*>(page), end - page, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED;
  }
  return false;
}

void OnBusError(int signal, siginfo_t* info, void* context) {
  const int error = errno;
  const bool patched = info->si_code == BUS_ADRERR && Patch(reinterpret_cast<uintptr_t>(info->si_addr));
  errno = error;
  if (patched) return;
  if (previous.sa_handler == SIG_DFL || previous.sa_handler == SIG_IGN) {
    sigaction(signal, &previous, nullptr);
    raise(signal);
  } else if (previous.sa_flags & SA_SIGINFO) {
    previous.sa_sigaction(signal, info, context);
  } else {
    previous.sa_handler(signal);
  }
}

Value GuardMapping(Info info) {
  const Share* mapping = MappingOf(info);
  if (mapping == nullptr || (*mapping)->guard != nullptr) return Failure(info, EINVAL);
  return Number(info, -Protect(**mapping));
}

Value WasTruncated(Info info) {
  const Share* mapping = MappingOf(info);
  return Number(info, mapping != nullptr && (*mapping)->guard != nullptr && (*mapping)->guard->truncated);
}

Module module([](Napi::Env, Napi::Object exports) {
  Export<GuardMapping>(exports, "guardMapping");
  Export<WasTruncated>(exports, "wasTruncated");
});

}  // namespace

int Protect(Mapping& mapping) {
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  if (guards == nullptr) {
    struct sigaction action = {};
    action.sa_sigaction = OnBusError;
    action.sa_flags = SA_SIGINFO | SA_ONSTACK;
    if (sigaction(SIGBUS, &action, &previous) < 0) return errno;
  }
  Guard* guard = guards;
  while (guard != nullptr && guard->start != 0) guard = guard->next;
  if (guard == nullptr) guards = guard = new Guard{guards};
  const auto start = reinterpret_cast<uintptr_t>(mapping.data);
  guard->truncated = false;
  guard->end = start + mapping.size;
  guard->start = start;
  mapping.guard = guard;
  return 0;
}

}  // namespace ipc
