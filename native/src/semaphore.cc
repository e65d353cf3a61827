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
Value TryWithSemaphore(Info info) {
  sem_t* semaphore = OpenOrCreate(Text(info, 0), Int(info, 1));
  if (semaphore == SEM_FAILED) return Failure(info);
  const int error = Retry([&] { return sem_trywait(semaphore); }) == 0 ? 0 : errno;
  if (error == 0) {
    napi_call_function(info.Env(), info.Env().Undefined(), info[2], 0, nullptr, nullptr);
    sem_post(semaphore);
  }
  sem_close(semaphore);
  return Failure(info, error);
}

Module module([](Napi::Env, Napi::Object exports) { Export<TryWithSemaphore>(exports, "tryWithSemaphore"); });

}  // namespace
}  // namespace ipc
