// Sharing a CPU with other threads.
#include <fcntl.h>
#include <sched.h>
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

Value HasCpusEnough(Info info) {
  static const long cpus = sysconf(_SC_NPROCESSORS_ONLN);
  const int runnable = RunnableThreads();
  return Napi::Boolean::New(info.Env(), runnable > 0 && runnable <= cpus);
}

Value YieldCpu(Info) {
  sched_yield();
  return {};
}

Module module([](Napi::Env, Napi::Object exports) {
  Export<HasCpusEnough>(exports, "hasCpusEnough");
  Export<YieldCpu>(exports, "yieldCpu");
});

}  // namespace
}  // namespace ipc
