// POSIX named semaphores, which Flow-IPC uses as locks between processes.
#include <fcntl.h>
#include <semaphore.h>
#include <sys/stat.h>

#include "addon.h"

namespace ipc {
namespace {

sem_t* OpenOrCreate(const std::string& name, mode_t mode) {
  for (;;) {
    sem_t* semaphore = sem_open(("/" + name).c_str(), 0);
    if (semaphore != SEM_FAILED || errno != ENOENT) return semaphore;
    semaphore = sem_open(("/" + name).c_str(), O_CREAT | O_EXCL, mode, 1);
    // The umask has cut the mode, and a semaphore has no descriptor for fchmod.
    if (semaphore != SEM_FAILED) chmod(("/dev/shm/sem." + name).c_str(), mode);
    if (semaphore != SEM_FAILED || errno != EEXIST) return semaphore;
  }
}

// The lock is taken and given back within one call, so not even a worker's termination can leave it held.
template <typename Body>
int TryLocked(Info info, Body body) {
  sem_t* semaphore = OpenOrCreate(Text(info, 0), Int(info, 1));
  if (semaphore == SEM_FAILED) return errno;
  const int error = Retry([&] { return sem_trywait(semaphore); }) == 0 ? 0 : errno;
  if (error == 0) {
    body();
    sem_post(semaphore);
  }
  sem_close(semaphore);
  return error;
}

Value TryWithSemaphore(Info info) {
  const auto call = [&] { napi_call_function(info.Env(), info.Env().Undefined(), info[2], 0, nullptr, nullptr); };
  return Failure(info, TryLocked(info, call));
}

// A kill under the lock leaves it held, so this holds it for one instruction, where JavaScript takes microseconds.
Value TryCountWithSemaphore(Info info) {
  const Bytes bytes = Array(info, 2);
  const bool isAligned = reinterpret_cast<uintptr_t>(bytes.data) % alignof(uint32_t) == 0;
  if (bytes.size < sizeof(uint32_t) || !isAligned) return Failure(info, EINVAL);
  auto* counter = reinterpret_cast<uint32_t*>(bytes.data);
  uint32_t count = 0;
  const int error = TryLocked(info, [&] { count = __atomic_add_fetch(counter, 1, __ATOMIC_SEQ_CST); });
  return error == 0 ? Number(info, count) : Failure(info, error);
}

Module module([](Napi::Env, Napi::Object exports) {
  Export<TryWithSemaphore>(exports, "tryWithSemaphore");
  Export<TryCountWithSemaphore>(exports, "tryCountWithSemaphore");
});

}  // namespace
}  // namespace ipc
