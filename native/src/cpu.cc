// Sharing a CPU with other threads.
#include <fcntl.h>
#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>

#include <cstdio>

#include "addon.h"

namespace ipc {
namespace {

// Threads that are running or waiting to, on the whole machine; 0 if it cannot be told.
int RunnableThreads() {
  const int fd = open("/proc/loadavg", O_RDONLY | O_CLOEXEC);
  if (fd < 0) return 0;
  char text[128] = {};
  int runnable = 0;
  if (read(fd, text, sizeof text - 1) > 0) sscanf(text, "%*s %*s %*s %d", &runnable);
  close(fd);
  return runnable;
}

long TimesPreempted() {
  rusage usage{};
  getrusage(RUSAGE_THREAD, &usage);
  return usage.ru_nivcsw;
}

bool IsSharedNeedlessly() {
  static const long cpus = sysconf(_SC_NPROCESSORS_ONLN);
  const int runnable = RunnableThreads();
  if (runnable < 2 || runnable > cpus) return false;
  // There are CPUs enough. So if a yield lets another thread run, that one waited here while a CPU stood idle.
  const long before = TimesPreempted();
  sched_yield();
  return TimesPreempted() != before;
}

Value SharesCpuNeedlessly(Info info) { return Napi::Boolean::New(info.Env(), IsSharedNeedlessly()); }

Value YieldCpu(Info) {
  sched_yield();
  return {};
}

Module module([](Napi::Env, Napi::Object exports) {
  Export<SharesCpuNeedlessly>(exports, "sharesCpuNeedlessly");
  Export<YieldCpu>(exports, "yieldCpu");
});

}  // namespace
}  // namespace ipc
